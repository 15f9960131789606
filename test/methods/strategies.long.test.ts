/** Every strategy on the spaces that it suits, against a device whose true times are known. */
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { search } from '../../src/index.js';
import { widthSurvey } from '../../src/latency/surveys.js';
import { writeTable } from '../../src/latency/table.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { simulatedTable, trueMs } from '../helpers/simulated-device.js';

const problem = { input: [1, 8, 8], classes: 3 };
const QUICK = { data: stripesFolder(), searchEpochs: 2, epochs: 3, batchSize: 16, budget: '40%' };
const tables = new Map();

async function run(space, options, hooks?) {
  if (!tables.has(space)) {
    const surveys = [widthSurvey(space, problem, 1)];
    tables.set(space, scratch('table.json'));
    writeTable(tables.get(space), await simulatedTable([buildSpace(space, problem)], undefined, { surveys }));
  }
  return search({ ...QUICK, space, table: tables.get(space), out: scratch('run'), ...options }, hooks);
}

test.each([
  ['one-shot', undefined, []],
  ['one-shot', 'uniform', []],
  ['fbnet', 'figs', []],
  ['fbnet', 'uniform', []],
  ['mbconv', 'two-temperature', ['pooled', 'k7e6', 'fused']],
  ['mbconv', 'magnitude', ['pooled', 'k7e6', 'fused']],
  ['mbconv', 'uniform', ['strided', 'k3e6']],
])('in %s, %s sizes the channels to the budget', async (space, strategy, held) => {
  const { targets, files, choices, widths, metrics } = await run(space, { strategy });
  const share = trueMs(readArchitecture(files.architecture).graph) / targets[0].budgetMs;
  expect(share).toBeLessThan(1);
  expect(share).toBeGreaterThan(0.8);
  expect([...new Set(Object.values(choices))]).toEqual(held);
  expect(Object.values(widths).some(({ kept, of }) => kept < of)).toBe(true);
  expect(metrics.testAccuracy).toBeGreaterThan(0.8);
});

test('random draws an architecture within the budget, without a search', async () => {
  const [a, b] = [
    await run('mbconv', { strategy: 'random', epochs: 0 }),
    await run('mbconv', { strategy: 'random', epochs: 0, seed: 1 }),
  ];
  expect(a).toMatchObject({ imagesSeen: 0, targets: [{ met: true }] });
  expect(a.choices).not.toEqual(b.choices);
});

test('paths and channels are learned together under two budgets, and resume exactly', async () => {
  const options = { strategy: 'proxyless+figs', budget: ['40%', '60kparams'], epochs: 0 };
  const result = await run('mbconv', options);
  expect(new Set(Object.values(result.choices)).size).toBeGreaterThan(1);
  expect(Object.values(result.widths).some(({ kept, of }) => kept < of)).toBe(true);
  expect(trueMs(readArchitecture(result.files.architecture).graph)).toBeLessThan(result.targets[0].budgetMs);
  expect(result.params).toBeLessThanOrEqual(60_000);

  const out = scratch('run');
  await expect(run('mbconv', { ...options, out }, stopAt('Searching', 'epoch 2'))).rejects.toThrow('stopped');
  const resumed = await search({ out, resume: true });
  expect(readFileSync(resumed.files.model).equals(readFileSync(result.files.model))).toBe(true);
});

test('a budget of MACs steers the choice of paths', async () => {
  const { macs, limits, targets } = await run('mbconv', { budget: '400kmacs', epochs: 0 });
  expect(macs / 400_000).toBeGreaterThan(0.95);
  expect([limits[0].met, targets[0].budgetMs]).toEqual([true, null]);
});

test('priced by MACs, a search takes more of the layers that MACs flatter, and keeps the same budget', async () => {
  // On this device, a depthwise layer is 8 times as dear as its MACs.
  const options = { budget: '15%', epochs: 0, warmup: 0 };
  const results = [await run('mbconv', options), await run('mbconv', { ...options, priceBy: 'macs' })];
  const [byLatency, byMacs] = results.map(({ history }) => history.at(-1).probabilities.block1);
  expect(byMacs.k7e3 / byMacs.fused).toBeGreaterThan(1);
  expect(byLatency.k7e3 / byLatency.fused).toBeLessThan(1);
  for (const { targets } of results)
    expect(targets[0].predictedMs / targets[0].budgetMs).toBeCloseTo(0.93, 1);
  await expect(run('mbconv', { strategy: 'figs', priceBy: 'macs' })).rejects.toThrow(
    /--price-by macs is for/,
  );
});

test('a strategy for paths is refused where there are none', async () => {
  await expect(run('fbnet', { strategy: 'proxyless' })).rejects.toThrow(
    /only channels to decide. Choose from: figs/,
  );
});
