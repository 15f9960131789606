import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { logisticSigmoid, twoTemperatures } from '../../src/estimators/relaxed-gates.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { countedCost } from '../../src/search/cost.js';
import { channelGating, weightGating } from '../../src/search/gating.js';
import { initialSearchState } from '../../src/search/loop.js';
import { budgetPricing } from '../../src/search/pricing.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { mean, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { Trainer } from '../../src/train/trainer.js';
import { residualNetwork } from '../helpers/costs.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';
import { searchEpoch } from '../helpers/search-epoch.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));
const logistic = (x) => 1 / (1 + Math.exp(-x));

describe('relaxed gates', () => {
  test.each([-1, 0, 2.5])(
    'a cold logistic-sigmoid gate at logit %d is open with probability σ(logit)',
    (logit) => {
      const { values } = logisticSigmoid(new Float32Array(20_000).fill(logit), 0.001, new Random('cold'));
      expect(Math.abs(mean([...values]) - logistic(logit))).toBeLessThan(0.012);
      expect(mean([...values].map((value) => Math.min(value, 1 - value)))).toBeLessThan(0.002);
    },
  );

  test('its slope is that of finite differences, on fixed noise', () => {
    const at = (by) => logisticSigmoid(Float32Array.of(-1 + by, by, 1 + by), 0.7, new Random('fixed'));
    at(0).slopes.forEach((slope, gate) =>
      expect(slope).toBeCloseTo((at(0.01).values[gate] - at(-0.01).values[gate]) / 0.02, 3),
    );
  });

  test('two temperatures give a binary mask, and the slope of the warm one (Eq. 7)', () => {
    const { values, slopes } = twoTemperatures(Float32Array.of(-2, 0.5), 0.01);
    expect([...values]).toEqual([0, 1]);
    [-2, 0.5].forEach((logit, gate) =>
      expect(slopes[gate]).toBeCloseTo(logistic(logit) * logistic(-logit), 6),
    );
  });
});

test.each([
  ['channels', channelGating],
  ['weights', weightGating],
])('the gradient by the gates of %s is that of finite differences', (_, gatingOf) => {
  const graph = residualNetwork({ width: 3 });
  const [gating, random] = [gatingOf(graph), new Random('mask gradient')];
  const trainer = trainerOf(graph, scrambledWeights(graph, 0));
  const [batch, gates] = [randomBatch(graph, 8, random), random.floats(gating.count, 0.3, 1).with(1, 0)];
  const step = (values) =>
    trainer.differentiate(batch, { assignment: {}, masks: gating.masksOf(values) }, { factors: true });
  const gradients = gating.gather(step(gates).byMask);
  for (const gate of [1, ...range(8).map(() => random.below(gating.count))]) {
    const at = (by) => step(gates.with(gate, gates[gate] + by)).loss;
    expect(Math.abs(gradients[gate] - (at(0.002) - at(-0.002)) / 0.004)).toBeLessThan(
      0.002 + 0.05 * Math.abs(gradients[gate]),
    );
  }
  expect(Math.max(...gradients.map(Math.abs))).toBeGreaterThan(0.02);
  trainer.dispose();
});

test('when all gates close, each layer on the only path keeps its best channel, and a branch none', () => {
  const gating = channelGating(residualNetwork({ width: 4 }));
  const logits = new Float32Array(gating.count).fill(-5);
  for (const { offset } of gating.spans) logits[offset + 2] = -1;
  const gates = gating.connected(new Float32Array(gating.count), logits, {});
  const kept = gating.spans.map(({ offset, size }) => range(size).filter((gate) => gates[offset + gate]));
  expect(kept).toEqual([[2], [], [2]]);
});

test("Adam's steps are small beside a trained filter, however small that is", () => {
  const graph = residualNetwork({ width: 4 });
  const weights = scrambledWeights(graph, 0);
  const [filter] = graph.nodes[0].inputs.slice(1);
  weights.set(
    filter,
    weights.get(filter).map((value) => 0.001 * Math.sign(value)),
  );
  // So small a filter cannot lift a negative offset over the ReLU, and would get no gradient.
  weights.get('stem/offset').fill(1);
  const task = { teacher: { graph, weights }, labels: 'learned', statistics: 'stored' };
  const settings = { optimizer: 'adam', momentum: 0, weightDecay: 0 };
  const trainer = new Trainer(graph, { weights, optimizer: new Map() }, settings, task);
  trainer.step(randomBatch(graph, 8, new Random(0)), 0.001);
  const moves = trainer
    .save()
    .weights.get(filter)
    .map((value, at) => Math.abs(value / weights.get(filter)[at] - 1));
  trainer.dispose();
  expect(Math.max(...moves)).toBeGreaterThan(0.001);
  expect(Math.max(...moves)).toBeLessThan(0.01);
});

test.each(['figs', 'two-temperature'])(
  '%s finds the channels that matter, where magnitudes point elsewhere',
  async (name) => {
    // Each hidden unit copies one pixel. The odd ones have the large weights, but their pixels are always 0.
    const b = new GraphBuilder('planted');
    const hidden = b.op('Relu', [b.linear(b.op('Flatten', [b.input('input', [1, 1, 16])], {}), 16)], {});
    const graph = b.build({ y: b.linear(hidden, 16) });
    const weights = initialWeights(graph, 0);
    const diagonal = Float32Array.from(range(256), (at) => (at % 17 === 0 ? (at % 2 ? 3 : 1) : 0));
    for (const [key, shape] of Object.entries(graph.weights))
      if (shape.length === 2) weights.set(key, diagonal);
    const read = (index) => ({
      pixels: new Random(index).floats(16, 0, 255).map((value, at) => (at % 2 ? 0 : value)),
      label: 0,
    });
    const rows = range(800).map(read);
    const images = { count: 800, shape: [1, 1, 16], read: (index) => rows[index] };
    const cost = countedCost(graph, 'macs');
    const settings = {
      searchEpochs: 1,
      warmup: 0,
      batchSize: 4,
      learningRate: 1e-4,
      augment: 'none',
      seed: 0,
    };
    const search = {
      strategy: STRATEGIES[name],
      data: { train: images, validation: images },
      gating: channelGating(graph),
      pricing: budgetPricing(graph, [{ cost, amount: 0.52 * cost.exact(graph) }], []),
      settings,
    };
    const before = tf.memory().numTensors;
    const task = { teacher: { graph, weights }, labels: 'none', statistics: 'stored' };
    const trainer = new Trainer(
      graph,
      { weights, optimizer: new Map() },
      { optimizer: 'adam', momentum: 0, weightDecay: 0 },
      task,
    );
    const { state } = await searchEpoch(
      search,
      trainer,
      initialSearchState(search, graph),
      0,
      ignoreProgress,
    );
    trainer.dispose();
    expect([...state.gates.logits].map((logit) => logit > 0)).toEqual(
      range(16).map((gate) => gate % 2 === 0),
    );
    expect(tf.memory().numTensors).toBe(before);
  },
);
