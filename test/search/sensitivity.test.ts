import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, test, vi } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { initialWeights } from '../../src/graph/weights.js';
import { countedCost } from '../../src/search/cost.js';
import { channelGating } from '../../src/search/gating.js';
import { initialSearchState } from '../../src/search/loop.js';
import { budgetPricing } from '../../src/search/pricing.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { placesByWorth, sensitivities } from '../../src/search/sensitivity.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { Trainer } from '../../src/train/trainer.js';
import { residualNetwork } from '../helpers/costs.js';
import { randomBatch, scrambledWeights } from '../helpers/models.js';
import { searchEpoch } from '../helpers/search-epoch.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

function studentOf(graph, weights) {
  return new Trainer(
    graph,
    { weights, optimizer: new Map() },
    { optimizer: 'adam', momentum: 0, weightDecay: 0 },
    { teacher: { graph, weights }, labels: 'none', statistics: 'stored' },
  );
}

test('sensitivities are the curvature of the loss, by finite differences', () => {
  const graph = residualNetwork({ width: 3 });
  const [gating, random] = [channelGating(graph), new Random('curvature')];
  const trainer = studentOf(graph, scrambledWeights(graph, 0));
  const batch = randomBatch(graph, 8, random);
  const before = tf.memory().numTensors;
  const found = sensitivities(trainer, gating, Array(400).fill(batch), random);
  expect(tf.memory().numTensors).toBe(before);
  const open = new Float32Array(gating.count).fill(1);
  found.forEach((sensitivity, gate) => {
    const { loss } = trainer.score(batch, { assignment: {}, masks: gating.masksOf(open.with(gate, 0.99)) });
    expect(Math.abs(loss / 0.01 ** 2 - sensitivity)).toBeLessThan(1e-5 + 0.25 * sensitivity);
  });
  expect(Math.max(...found)).toBeGreaterThan(0.05);
  trainer.dispose();
});

test('a gate is placed by its error for each unit of its price', () => {
  expect([...placesByWorth(Float32Array.of(4, 3, 1, 0), Float32Array.of(8, 1, 0, 0))]).toEqual([
    0.25, 0.5, 0.75, 0,
  ]);
});

test("a trained model's gates close a few at a time, the least useful first", async () => {
  // Each hidden unit copies one pixel to one output, more loudly than the unit before it.
  const b = new GraphBuilder('graded');
  const hidden = b.op('Relu', [b.linear(b.op('Flatten', [b.input('input', [1, 1, 16])], {}), 16)], {});
  const graph = b.build({ y: b.linear(hidden, 16) });
  const weights = initialWeights(graph, 0);
  const diagonal = Float32Array.from(range(256), (at) => (at % 17 === 0 ? 1.3 ** (at / 17) : 0));
  for (const [key, shape] of Object.entries(graph.weights))
    if (shape.length === 2) weights.set(key, diagonal);
  const rows = range(800).map((index) => ({ pixels: new Random(index).floats(16, 0, 255), label: 0 }));
  const images = { count: 800, shape: [1, 1, 16], read: (index) => rows[index] };
  const [cost, gating] = [countedCost(graph, 'macs'), channelGating(graph)];
  const search = {
    strategy: STRATEGIES['two-temperature'],
    cutsTrained: true,
    data: { train: images, validation: images },
    gating,
    pricing: budgetPricing(graph, [{ cost, amount: 0.52 * cost.exact(graph) }], []),
    settings: { searchEpochs: 1, warmup: 0, batchSize: 4, learningRate: 0, augment: 'none', seed: 0 },
  };
  const trainer = studentOf(graph, weights);
  const steps = vi.spyOn(trainer, 'differentiate');
  const { state } = await searchEpoch(search, trainer, initialSearchState(search, graph), 0, ignoreProgress);
  trainer.dispose();
  const widths = steps.mock.calls.map(
    ([, { masks }]) => gating.gather(masks).filter((sum) => sum > 0.5).length,
  );
  expect(Math.max(...widths.slice(1).map((width, step) => widths[step] - width))).toBeLessThan(3);
  expect([...state.gates.logits].map((logit) => logit > 0)).toEqual(range(16).map((gate) => gate >= 8));
});
