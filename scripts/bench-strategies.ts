/**
 * Every strategy on one space, table and budget, with the same training. Each search has a process and one thread of
 * its own, and goes by the table alone. Then all results are timed together. Finished runs are read back.
 *
 * Usage: npm run bench -- strategies [--data DIR] [--input 1x20x20] [--space mobilenet] [--profile cpu] [--budget 50%] [--seeds 3]
 *   [--strategy pdas]... [--search-epochs 2] [--epochs 2] [--batch-size 32] [--optimizer muon] [--augment shift-flip] [--jobs 2]
 */
import { existsSync } from 'node:fs';
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { search, type RunResult, type SearchOptions } from '../src/index.js';
import { readTable } from '../src/latency/table.js';
import { hasSearch } from '../src/search/strategy.js';
import { STRATEGIES, STRATEGY_NAMES, type StrategyName } from '../src/search/registry.js';
import { makeFolder } from '../src/support/files.js';
import { mean, range, sum } from '../src/support/numbers.js';
import { searchClock, spread, timeFiles, variance } from './figures.js';
import { kept } from './kept.js';
import { inProcesses, peakMb } from './processes.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    input: { type: 'string' },
    space: { type: 'string', default: 'mobilenet' },
    profile: { type: 'string', default: 'cpu' },
    budget: { type: 'string', default: '50%' },
    seeds: { type: 'string', default: '3' },
    strategy: { type: 'string', multiple: true, default: STRATEGY_NAMES },
    'search-epochs': { type: 'string', default: '2' },
    epochs: { type: 'string', default: '2' },
    'batch-size': { type: 'string', default: '32' },
    optimizer: { type: 'string' },
    augment: { type: 'string' },
    jobs: { type: 'string', default: '2' },
    out: { type: 'string', default: 'runs/bench-strategies' },
    /** For the process of one run: its strategy and seed. */
    run: { type: 'string' },
  },
});
const { data, input, space, profile, budget } = flags;
const recipe = { optimizer: flags.optimizer, augment: flags.augment } as SearchOptions;
const [searchEpochs, epochs, batchSize] = [flags['search-epochs'], flags.epochs, flags['batch-size']].map(
  Number,
);
const folder = join(
  flags.out,
  [
    parse(data ?? 'sample').name,
    input ?? 'whole',
    parse(space).name,
    parse(profile).name,
    budget,
    searchEpochs,
    epochs,
    batchSize,
    ...Object.values(recipe).filter(Boolean),
  ].join('-'),
);
const shared = { ...recipe, data, input, space, budget, batchSize, threads: 1, verify: false, force: true };

interface Outcome {
  result: RunResult;
  /** Processor time from the first step of the search to its last. */
  searchSeconds: number;
  peakMb: number;
  warnings: string[];
}

/** A strategy for channels profiles the other widths too, so its table serves them all. */
async function tableFile(): Promise<string> {
  const out = join(folder, 'profiling');
  await kept(`${out}.json`, () => search({ ...shared, profile, strategy: 'uniform', epochs: 0, out }));
  return join(out, 'table.json');
}

async function runOnce(strategy: StrategyName, seed: number, out: string): Promise<Outcome> {
  const clock = searchClock();
  const warnings: string[] = [];
  const result = await search(
    {
      ...shared,
      ...{ strategy, seed, searchEpochs, out, table: await tableFile() },
      // A baseline has no search, and gets those epochs for its training.
      epochs: hasSearch(STRATEGIES[strategy], false) ? epochs : searchEpochs + epochs,
    },
    {
      onProgress(event) {
        if (event.type === 'warning') warnings.push(event.message);
        clock.onProgress(event);
      },
    },
  );
  return { result, searchSeconds: clock.seconds(), peakMb: peakMb(), warnings };
}

function outcomeOf(run: string): Promise<Outcome> {
  const [strategy, seed] = run.split('@');
  return kept(join(folder, `${run}.json`), () =>
    runOnce(strategy as StrategyName, Number(seed), join(folder, run)),
  );
}

async function compare(): Promise<void> {
  await tableFile();
  const seeds = range(Number(flags.seeds));
  const runs = seeds.flatMap((seed) => flags.strategy.map((strategy) => `${strategy}@${seed}`));
  const waiting = runs.filter((run) => !existsSync(join(folder, `${run}.json`)));
  await inProcesses(waiting, Number(flags.jobs));
  const outcomes = await Promise.all(runs.map(outcomeOf));
  const times = await timeFiles(
    readTable(await tableFile()),
    runs.map((run) => join(folder, run, 'model.onnx')),
  );
  const rows = flags.strategy.map((strategy) => {
    const own = seeds.map((seed) => runs.indexOf(`${strategy}@${seed}`));
    const of = (value: (outcome: Outcome) => number): number[] => own.map((index) => value(outcomes[index]));
    const accuracies = of(({ result }) => 100 * result.metrics.testAccuracy!);
    const shares = own.map((index) => (100 * times[index]) / outcomes[index].result.targets[0].budgetMs!);
    const row = {
      strategy,
      'accuracy, %': spread(accuracies, 1),
      'measured, ms': spread(
        own.map((index) => times[index]),
        3,
      ),
      '% of budget': `${Math.min(...shares).toFixed(0)} to ${Math.max(...shares).toFixed(0)}`,
      'search, s': mean(of(({ searchSeconds }) => searchSeconds)).toFixed(0),
      'peak, MB': Math.max(...of(({ peakMb }) => peakMb)).toFixed(0),
      warnings: sum(of(({ warnings }) => warnings.length)),
    };
    return { row, variance: variance(accuracies) };
  });
  console.table(rows.map(({ row }) => row));
  const pooled = Math.sqrt(mean(rows.map((each) => each.variance)));
  console.log(`The budget is ${outcomes[0].result.targets[0].budgetMs} ms.`);
  console.log(
    `Accuracy varies between seeds by ${pooled.toFixed(2)} points, so two means differ by ${(pooled * Math.sqrt(2 / seeds.length)).toFixed(2)} through chance alone (one standard deviation).`,
  );
}

makeFolder(folder);
await (flags.run ? outcomeOf(flags.run) : compare());
