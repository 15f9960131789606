/** What a step of each strategy runs. */
import { beforeAll, describe, expect, test, vi } from 'vitest';
import * as dense from '../../src/backend/kernels/dense.js';
import { selectBackend } from '../../src/backend/select.js';
import { gappedStraightThrough } from '../../src/estimators/gst.js';
import { gumbelSoftmax } from '../../src/estimators/gumbel.js';
import { reinforce } from '../../src/estimators/reinforce.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { randomBatch, trainerOf } from '../helpers/models.js';
import { plantedSupernet, searchPlanted } from '../helpers/planted.js';

vi.mock('../../src/estimators/gst.js', { spy: true });
vi.mock('../../src/backend/kernels/dense.js', { spy: true });
vi.mock('../../src/estimators/gumbel.js', { spy: true });
vi.mock('../../src/estimators/reinforce.js', { spy: true });

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

function twoChoicesOf(candidates) {
  const b = new GraphBuilder('alike');
  const conv = (x) => b.batchNorm(b.conv(x, { channels: 4, kernel: 3 }));
  const y = ['first', 'second'].reduce(
    (x, name) => b.choice(name, Object.fromEntries(range(candidates).map((at) => [at, () => conv(x)]))),
    conv(b.input('input', [1, 4, 4])),
  );
  return b.build({ logits: b.linear(b.op('Flatten', [y], {}), 3) });
}

/** One step after the warm-up. `passes` lists what it asked of the supernet, with the convolutions that each ran. */
function stepOf(name, { candidates = 2, tuning = {}, learning = {} } = {}) {
  const [graph, random, { rule }] = [twoChoicesOf(candidates), new Random('step'), STRATEGIES[name]];
  const trainer = trainerOf(graph, initialWeights(graph, 0));
  const [batch, validation] = range(2).map(() => randomBatch(graph, 8, random));
  const kernels = [dense.convolve, dense.inputGradient, dense.filterGradient];
  const passes = [];
  const watched = (method) => (images, route, wanted) => {
    for (const kernel of kernels) kernel.mockClear();
    const result = trainer[method](images, route, wanted);
    const [forward, byInput, byFilter] = kernels.map(
      ({ mock }) => mock.calls.filter(([, { filterWidth }]) => filterWidth === 3).length,
    );
    passes.push({ images, route, wanted, result, forward, backward: byInput + byFilter });
    return result;
  };
  const costs = { fixed: 1, options: range(2).map(() => range(candidates).fill(0)) };
  rule.step(rule.init(graph, tuning), {
    supernet: { graph, score: watched('score'), differentiate: watched('differentiate') },
    batch,
    rate: 0.01,
    random,
    tuning,
    learning: {
      batch: validation,
      progress: 0,
      rates: { choices: 0.05 },
      lambda: 0,
      costs,
      costOf: () => 1,
      ...learning,
    },
  });
  trainer.dispose();
  return { passes, batch, validation };
}

describe('the convolutions of a step', () => {
  const countsOf = (name) =>
    [3, 12].map((candidates) =>
      stepOf(name, { candidates }).passes.reduce((all, { forward, backward }) => all + forward + backward, 0),
    );

  test.each(['proxyless', 'proxyless-reinforce', 'pdas', 'sparsemixer'])(
    'of %s are as many with 12 candidates as with 3',
    (name) => {
      const [few, many] = countsOf(name);
      expect(few).toBeGreaterThan(0);
      expect(many).toBe(few);
    },
  );

  test.each(['gumbel-st', 'gst'])('of %s grow by a forward one for each further candidate', (name) => {
    const [few, many] = countsOf(name);
    expect(many - few).toBe(2 * 9);
  });
});

test("arm's two passes see one batch, and the first has no backward pass", () => {
  const { passes, batch } = stepOf('arm');
  expect(passes.map(({ images, forward, backward }) => [images === batch, forward, backward > 0])).toEqual([
    [true, 3, false],
    [true, 3, true],
  ]);
});

test('pdas trains each sample on its share of the batch, and ranks the same ones with no backward pass', () => {
  const { passes, batch, validation } = stepOf('pdas', { candidates: 12, tuning: { samples: 3 } });
  const [trained, judged] = [passes.slice(0, 3), passes.slice(3)];
  expect(trained.flatMap(({ images }) => [...images.inputs[0].values])).toEqual([...batch.inputs[0].values]);
  expect(trained.map(({ wanted }) => wanted)).toEqual(Array(3).fill({ rate: 0.01 / 3 }));
  expect(judged.map(({ route }) => route)).toEqual(trained.map(({ route }) => route));
  expect(judged.map(({ images, backward }) => [images === validation, backward])).toEqual(
    Array(3).fill([true, 0]),
  );
});

test('proxyless-reinforce rewards accuracy × (cost / budget)^−λ on validation images', () => {
  const costOf = ({ choices }) => (choices[0][0] ? 4 : 0.25);
  const { passes, validation } = stepOf('proxyless-reinforce', {
    tuning: { samples: 8 },
    learning: { lambda: 0.5, costOf },
  });
  const judged = passes.slice(1);
  expect(judged.map(({ images, backward }) => [images === validation, backward])).toEqual(
    Array(8).fill([true, 0]),
  );
  const factors = judged.map(({ route }) => (route.assignment.first === 0 ? 0.5 : 2));
  expect(new Set(factors).size).toBe(2);
  const reward = judged.reduce((all, { result }, at) => all + (result.accuracy * factors[at]) / 8, 0);
  expect(reward).toBeGreaterThan(0);
  expect(vi.mocked(reinforce).mock.results.at(-1).value.loss).toBeCloseTo(-reward, 9);
});

test('far over the budget, the rewards of proxyless-reinforce keep their size', () => {
  const costs = { fixed: 3, options: range(2).map(() => [0, 0]) };
  const { passes } = stepOf('proxyless-reinforce', {
    tuning: { samples: 8 },
    learning: { lambda: 10, costs, costOf: () => 3 },
  });
  const accuracy = passes.slice(1).reduce((all, { result }) => all + result.accuracy / 8, 0);
  expect(accuracy).toBeGreaterThan(0);
  expect(vi.mocked(reinforce).mock.results.at(-1).value.loss).toBeCloseTo(-accuracy, 9);
});

test.each([
  ['gumbel', {}, 1, 0.5],
  ['gumbel-st', { temperature: 4 }, 4, 2],
  ['gumbel', { temperature: 2, finalTemperature: 0.1 }, 2, 0.1],
  ['gst', {}, 1, 1],
  ['gst', { finalTemperature: 0.2 }, 1, 0.2],
])('after the warm-up, %s with %o anneals from %d to %d', async (name, tuning, first, last) => {
  const estimator = vi.mocked(name === 'gst' ? gappedStraightThrough : gumbelSoftmax).mockClear();
  const settings = { ...tuning, searchEpochs: 2, warmup: 0.25, batchSize: 128 };
  await searchPlanted({ rule: STRATEGIES[name].rule }, plantedSupernet(), settings);
  const temperatures = estimator.mock.calls.map(([, , , { temperature }]) => temperature);
  expect(temperatures).toHaveLength(6);
  expect(temperatures).toEqual(temperatures.toSorted((a, b) => b - a));
  expect(temperatures[0]).toBeCloseTo(first, 9);
  expect(temperatures.at(-1)).toBeCloseTo(last, 9);
});
