/**
 * How well tables predict, beside three baselines, and what they cost. Each finished step is kept in --out, so a
 * stopped run goes on where it was.
 *
 * Usage: npm run bench -- latency [--part mbconv|mobilenet|proxyless|models|cost]... [--profile cpu]... [MODEL...]
 * The part `models` takes outside ONNX files, with --shape for free dimensions; `cost` times `estimate` on those
 * whose name has "resnet50" in it.
 */
import { rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { estimate, sample } from '../src/index.js';
import { readTable } from '../src/latency/table.js';
import { makeFolder } from '../src/support/files.js';
import { formatMs, formatPercent } from '../src/support/numbers.js';
import { kept } from './kept.js';
import { costOf, printScaling, usualCostOf } from './latency/cost.js';
import { gather, scoresOf, type Subjects } from './latency/scoring.js';

const { values: flags, positionals: outsideModels } = parseArgs({
  allowPositionals: true,
  options: {
    part: { type: 'string', multiple: true, default: ['mbconv', 'mobilenet', 'proxyless', 'models', 'cost'] },
    profile: { type: 'string', multiple: true, default: ['cpu', 'wasm'] },
    shape: { type: 'string', multiple: true },
    passes: { type: 'string', default: '2' },
    out: { type: 'string', default: 'runs/bench-latency' },
  },
});
const { out } = flags;
const passes = Number(flags.passes);

/** Architectures in each set. */
const COUNTS: Record<string, number> = { mbconv: 100, mobilenet: 100, proxyless: 40 };
const WIDTH_SETS = { Usual: undefined, 'Multiples of 8': 8, Any: 1 };
/** Networks of random widths share no kernels, so timing each kernel alone is done for this many. */
const ISOLATED_NETWORKS = 8;

const spaceRows: object[] = [];
/** By method, with two columns for each profile. */
const modelRows: Record<string, object> = {};

/** Profiles into a new table, and returns its path. */
async function tableOf(profile: string, name: string, args: string[]): Promise<string> {
  const path = join(out, `${profile}-${name}.json`);
  const { seconds, peakMb } = await kept(join(out, `${profile}-${name}-cost.json`), () => {
    rmSync(path, { force: true });
    return costOf(['profile-device', '--profile', profile, ...args, '--out', path]);
  });
  const { kernels, referenceMs } = readTable(path);
  console.log(
    `\n${name} on ${profile}: ${Object.keys(kernels).length} kernels in ${seconds} s and ${peakMb} MB, with the reference at ${formatMs(referenceMs)}`,
  );
  return path;
}

async function predictions(table: string, subjects: Subjects): Promise<(number | null)[]> {
  return (await estimate({ ...subjects, table })).map(({ latencyMs }) => latencyMs);
}

async function benchSpace(profile: string, space: string): Promise<void> {
  const path = await tableOf(profile, space, ['--space', space]);
  const table = readTable(path);
  for (const [name, widthStep] of Object.entries(WIDTH_SETS)) {
    const set = `${space}-${widthStep ?? 'usual'}`;
    const drawn = await sample({
      space,
      widthStep,
      count: COUNTS[space],
      seed: 100 + (widthStep ?? 0),
      out: join(out, set),
    });
    // Equal MACs would give away an architecture that the calibration happened to draw too.
    const unseen = drawn.filter(
      ({ macs }) =>
        !table.calibrations.some(({ fittedOn }) => fittedOn.some((network) => network.macs === macs)),
    );
    const subjects = { models: unseen.map(({ model }) => model) };
    const evidence = await gather(join(out, `${profile}-${set}`), table, subjects, {
      passes,
      together: 20,
      isolatedCount: widthStep ? ISOLATED_NETWORKS : Infinity,
    });
    const scores = scoresOf(`${space} on ${profile}, ${name}`, evidence, {
      Table: await predictions(path, subjects),
    });
    const errors = Object.entries(scores).map(
      ([method, { meanError }]) => [method, formatPercent(meanError)] as const,
    );
    spaceRows.push({
      'Space, profile': `${space}, ${profile}`,
      Widths: name,
      ...Object.fromEntries(errors),
      'Table within 5%': formatPercent(scores.Table.within5),
    });
  }
}

async function benchModels(profile: string): Promise<void> {
  const subjects = { models: outsideModels, shape: flags.shape };
  const args = [
    ...outsideModels.flatMap((model) => ['--model', model]),
    ...(flags.shape ?? []).flatMap((shape) => ['--shape', shape]),
  ];
  const own = await tableOf(profile, 'models', args);
  const evidence = await gather(join(out, `${profile}-models`), readTable(own), subjects, {
    passes,
    together: 1,
    isolatedCount: Infinity,
  });
  const common = await tableOf(profile, 'common', ['--space', 'common']);
  const methods = {
    'Their own kernels': await predictions(own, subjects),
    'The generic table': await predictions(common, subjects),
  };
  for (const [method, score] of Object.entries(scoresOf(`Outside models on ${profile}`, evidence, methods))) {
    modelRows[method] = {
      ...modelRows[method],
      [`${profile}, mean error`]: formatPercent(score.meanError),
      [`${profile}, worst`]: formatPercent(score.worstError),
    };
  }
  evidence.measured.forEach(({ ms }, index) => {
    const errors = Object.entries(methods).map(
      ([name, times]) =>
        `${name}: ${times[index] === null ? 'missing' : formatPercent(times[index] / ms - 1)}`,
    );
    console.log(`${basename(outsideModels[index])} takes ${formatMs(ms)}. ${errors.join('. ')}`);
  });
}

async function benchCost(): Promise<void> {
  for (const model of outsideModels.filter((path) => basename(path).includes('resnet50'))) {
    const table = await tableOf('cpu', 'common', ['--space', 'common']);
    const { seconds, peakMb } = await kept(join(out, `estimate-${basename(model)}.json`), () =>
      usualCostOf(['estimate', model, '--table', table]),
    );
    console.log(`estimate ${basename(model)}: ${seconds} s, ${peakMb} MB`);
  }
  // The first is about the size of the proxyless table.
  await printScaling(out, [550, 1750, 5500]);
}

makeFolder(out);
for (const part of flags.part) {
  if (part === 'cost') await benchCost();
  else if (part === 'models' && outsideModels.length < 3)
    console.log('The part "models" needs three or more ONNX files.');
  else
    for (const profile of flags.profile)
      await (part === 'models' ? benchModels(profile) : benchSpace(profile, part));
}
console.table(spaceRows);
console.table(Object.entries(modelRows).map(([method, cells]) => ({ Method: method, ...cells })));
