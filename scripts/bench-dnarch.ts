/**
 * DNArch against its base network, with the same epochs and seeds, for a target that is a share of the base network's
 * latency. Finished runs are read back.
 *
 * The stages `table` and `measure` need a quiet machine. `train` goes by the table alone, unless `--verify` lets each
 * search time its network when it settles, as it does by default outside this script.
 *
 * Usage: npm run bench -- dnarch [--stage table|train|measure]... [--verify] [--data DIR] [--input 1x14x14] [--budget 100%]
 *   [--adam] [--epochs 4] [--batch-size 32] [--augment shift-flip] [--seeds 3] [--jobs 2] [--out DIR]
 */
import { existsSync } from 'node:fs';
import { join, parse } from 'node:path';
import { parseArgs } from 'node:util';
import { profileDevice, search, type RunResult, type SearchOptions } from '../src/index.js';
import { readTable } from '../src/latency/table.js';
import { makeFolder } from '../src/support/files.js';
import { range } from '../src/support/numbers.js';
import { accuracies, spread, timeFiles } from './figures.js';
import { kept } from './kept.js';
import { inProcesses } from './processes.js';

const { values: flags } = parseArgs({
  options: {
    stage: { type: 'string', multiple: true, default: ['table', 'train', 'measure'] },
    verify: { type: 'boolean', default: false },
    data: { type: 'string' },
    input: { type: 'string', default: '1x14x14' },
    budget: { type: 'string', default: '100%' },
    epochs: { type: 'string', default: '4' },
    'batch-size': { type: 'string', default: '32' },
    augment: { type: 'string' },
    adam: { type: 'boolean', default: false },
    seeds: { type: 'string', default: '3' },
    jobs: { type: 'string', default: '2' },
    out: { type: 'string', default: 'runs/bench-dnarch' },
    /** For the process of one pair of runs: its seed. */
    run: { type: 'string' },
  },
});
const { data, input, budget, verify, stage } = flags;
const [batchSize, augment] = [Number(flags['batch-size']), flags.augment as SearchOptions['augment']];
const folder = join(flags.out, `${parse(data ?? 'sample').name}-${input}`);
const table = join(folder, 'table.json');
const seeds = range(Number(flags.seeds));

function folderOf(isBase: boolean, seed: number): string {
  const label = isBase ? 'base' : `dnarch-${budget}${verify ? '-verified' : ''}`;
  return join(
    folder,
    `${[label, flags.adam && 'adam', flags.epochs, batchSize, augment].filter(Boolean).join('-')}@${seed}`,
  );
}

function runOf(isBase: boolean, seed: number): Promise<RunResult> {
  const out = folderOf(isBase, seed);
  const own = isBase ? ({ learn: 'none', verify: false } as const) : { table, budget, verify };
  // The paper's optimiser and its usual rate, for both networks.
  const optimizer = flags.adam ? ({ optimizer: 'adam', learningRate: 0.01 } as const) : {};
  const training = { ...optimizer, searchEpochs: Number(flags.epochs), batchSize, augment, threads: 1, seed };
  return kept(`${out}.json`, () =>
    search({ strategy: 'dnarch', data, input, out, resume: true, ...training, ...own }),
  );
}

/** All in the same rounds, and at the speed that the machine had for the table. */
function timeAll(results: RunResult[]): Promise<number[]> {
  return timeFiles(
    readTable(table),
    results.map(({ out }) => join(out, 'model.onnx')),
  );
}

async function pairOf(seed: number): Promise<{ base: RunResult; learned: RunResult }> {
  return { base: await runOf(true, seed), learned: await runOf(false, seed) };
}

async function compare(): Promise<void> {
  const waiting = seeds.filter((seed) =>
    [true, false].some((isBase) => !existsSync(`${folderOf(isBase, seed)}.json`)),
  );
  // A search that times its network needs the machine to itself.
  await inProcesses(waiting.map(String), verify ? 1 : Number(flags.jobs));
  const pairs = await Promise.all(seeds.map(pairOf));
  const [bases, searches] = [pairs.map(({ base }) => base), pairs.map(({ learned }) => learned)];
  const times = stage.includes('measure') ? await timeAll([...bases, ...searches]) : undefined;
  const costs = searches.map(({ dnarch }) => dnarch!.costs[0]);
  const ofTarget = (amounts: number[]): string =>
    spread(
      amounts.map((amount, seed) => (100 * amount) / costs[seed].budget),
      1,
    );
  const [plain, learned] = [accuracies(bases), accuracies(searches)];
  const gains = seeds.map((seed) => learned[seed] - plain[seed]);
  console.table([
    {
      Network: 'Base',
      'Accuracy, %': spread(plain, 1),
      ...(times && { 'Measured, % of target': ofTarget(times.slice(0, seeds.length)) }),
    },
    {
      Network: 'DNArch',
      'Accuracy, %': spread(learned, 1),
      ...(times && { 'Measured, % of target': ofTarget(times.slice(seeds.length)) }),
      'Predicted, %': ofTarget(costs.map(({ value }) => value)),
      'Before repair, %': ofTarget(costs.map(({ unrepaired }) => unrepaired)),
      'Gain, points': spread(gains, 1),
    },
  ]);
  console.log(`The gains by seed are ${gains.map((gain) => gain.toFixed(1)).join(', ')}.`);
  console.log(`The target is ${costs[0].budget.toPrecision(3)} ms.`);
}

async function runStages(): Promise<void> {
  makeFolder(folder);
  if (stage.includes('table')) await profileDevice({ space: 'ccnn', data, input, out: table });
  if (!existsSync(table)) throw new Error(`${table} is missing. Run --stage table first.`);
  if (stage.some((name) => name !== 'table')) await compare();
}

await (flags.run ? pairOf(Number(flags.run)) : runStages());
