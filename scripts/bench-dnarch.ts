/**
 * DNArch against its base network, with the same epochs and seeds, for a target that is a share of the base network's
 * latency. Finished runs are read back.
 *
 * The stages `table` and `measure` need a quiet machine. `train` goes by the table alone, unless `--verify` lets each
 * search time its network when it settles, as it does by default outside this script.
 *
 * Usage: npm run bench -- dnarch [--stage table|train|measure]... [--verify] [--data DIR] [--input 1x14x14] [--budget 100%]
 *   [--adam] [--epochs 4] [--batch-size 32] [--augment shift-flip] [--seeds 3] [--out DIR]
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
    out: { type: 'string', default: 'runs/bench-dnarch' },
  },
});
const { data, input, budget, verify, stage } = flags;
const [batchSize, augment] = [Number(flags['batch-size']), flags.augment as SearchOptions['augment']];
const folder = join(flags.out, `${parse(data ?? 'sample').name}-${input}`);
const table = join(folder, 'table.json');
const seeds = range(Number(flags.seeds));

function runOf(isBase: boolean, seed: number): Promise<RunResult> {
  const label = isBase ? 'base' : `dnarch-${budget}${verify ? '-verified' : ''}`;
  const out = join(
    folder,
    `${[label, flags.adam && 'adam', flags.epochs, batchSize, augment].filter(Boolean).join('-')}@${seed}`,
  );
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

async function compare(): Promise<void> {
  const [bases, searches]: RunResult[][] = [[], []];
  for (const seed of seeds) {
    bases.push(await runOf(true, seed));
    searches.push(await runOf(false, seed));
  }
  const times = stage.includes('measure') ? await timeAll([...bases, ...searches]) : undefined;
  const costs = searches.map(({ dnarch }) => dnarch!.costs[0]);
  const ofTarget = (amounts: number[]): number[] =>
    amounts.map((amount, seed) => (100 * amount) / costs[seed].budget);
  const columns: Record<string, number[]> = {
    'Base accuracy, %': accuracies(bases),
    'DNArch accuracy, %': accuracies(searches),
    'Before repair, % of target': ofTarget(costs.map(({ unrepaired }) => unrepaired)),
    'Predicted, % of target': ofTarget(costs.map(({ value }) => value)),
    ...(times && {
      'Measured, % of target': ofTarget(times.slice(seeds.length)),
      'Base measured, % of target': ofTarget(times.slice(0, seeds.length)),
    }),
  };
  const cells = (cellOf: (values: number[]) => string): object =>
    Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, cellOf(values)]));
  console.table([
    ...seeds.map((seed) => ({ Seed: seed, ...cells((values) => values[seed].toFixed(1)) })),
    { Seed: 'Mean', ...cells((values) => spread(values, 1)) },
  ]);
  console.log(`The target is ${costs[0].budget.toPrecision(3)} ms.`);
}

makeFolder(folder);
if (stage.includes('table')) await profileDevice({ space: 'ccnn', data, input, out: table });
if (!existsSync(table)) throw new Error(`${table} is missing. Run --stage table first.`);
if (stage.some((name) => name !== 'table')) await compare();
