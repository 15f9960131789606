/** Prints the estimators' figures in docs/benchmarks.md: `npx tsx test/estimators/figures.ts`. */
import { statistics, times } from './problems.js';
import { armVariances, finalProbabilities, gstVariances, runningRebar } from './toys.js';

const COUNT = 100_000;

function show(title: string, figures: Record<string, number>): void {
  const cells = Object.entries(figures).map(([name, value]) => `${name} ${value.toPrecision(3)}`);
  console.log(`${title}: ${cells.join(', ')}`);
}

times(10, (run) => show(`Final p, run ${run}`, finalProbabilities(run)));
for (const p0 of [0.49, 0.499]) show(`Variance at p0 = ${p0}`, armVariances(p0, COUNT));
for (const problem of ['decoder', 'choice', 'gate'] as const)
  for (const temperature of [1, 0.5, 0.1])
    show(`Variance on the ${problem} at τ = ${temperature}`, gstVariances(problem, temperature, COUNT));
for (const start of [{}, { eta: 0 }, { temperature: 0.05 }, { temperature: 20 }]) {
  const step = runningRebar(start);
  times(3000, step);
  const tuned = statistics(20_000, step).variance;
  const held = statistics(20_000, runningRebar(start, { tuningRate: 0 })).variance;
  const { eta, temperature } = step().state;
  show(`Variance of REBAR from ${JSON.stringify(start)}`, { held, tuned, eta, temperature });
}
