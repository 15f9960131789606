/** The target is at hand here: its kernels take the times below, and whole networks those that a test gives. */
import { expect, test, vi } from 'vitest';
import { predict } from '../../src/latency/predict.js';
import { timeForBudget } from '../../src/quality/verdict.js';
import { layersWithin } from '../../src/methods/xd/budgets.js';
import { metersOf, withBudgets } from '../../src/run/targets.js';
import { chosenLayers, layerName, withXd } from '../../src/methods/xd/layers.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { simulatedTable } from '../helpers/simulated-device.js';

vi.mock('../../src/runtime/target.js', () => ({ withTarget: (_, use) => use() }));
vi.mock('../../src/quality/verdict.js', () => ({ timeForBudget: vi.fn() }));
vi.mock('../../src/run/tables.js', () => ({
  completed(_, table, { kernels }) {
    const entries = kernels.map(({ key }) => [
      key,
      { latencyMs: key.includes('MatMul') ? 1 : 0, errorMs: 0, rounds: 1 },
    ]);
    return { ...table, kernels: { ...table.kernels, ...Object.fromEntries(entries) } };
  },
}));

const backbone = buildArchitecture('lenet', { input: [1, 12, 12], classes: 3 });
const build = (layers) => withXd(backbone, layers, [1, 1, 1]);
const table = await simulatedTable([backbone]);

/** The first layer has four products, and the second five. */
async function replacedWithin(budgetMs: number, timings: number[]) {
  vi.mocked(timeForBudget).mockImplementation(async () => timings.shift());
  const asked = { unit: 'ms', amount: budgetMs };
  const target = { profile: table.profile, table, isAtHand: true, isTimed: true, asked };
  const budgeted = withBudgets([target], [], metersOf(backbone), ignoreProgress);
  const layers = await layersWithin(budgeted, chosenLayers(backbone), build, ignoreProgress);
  expect(predict(budgeted.targets[0].table, build(layers)).latencyMs).toBeLessThan(budgetMs);
  expect(timings).toEqual([]);
  return layers.map(layerName);
}

test.each([
  [11, [9], ['conv1', 'conv2']],
  [7, [4], ['conv1']],
  [11, [10.9, 4], ['conv1']],
  [7, [8, 5], ['conv2']],
])('within %i ms, and timed at %j, it replaces %j', async (budgetMs, timings, names) => {
  expect(await replacedWithin(budgetMs, timings)).toEqual(names);
});

test('it is refused if no layer is timed within the budget', async () => {
  await expect(replacedWithin(7, [8, 8])).rejects.toThrow(/With conv2 replaced, it takes .* Raise --budget/);
});
