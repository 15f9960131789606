import * as tf from '@tensorflow/tfjs';
import { Matrix, SingularValueDecomposition } from 'ml-matrix';
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { muonUpdate } from '../../src/train/muon.js';
import { variableOf } from '../../src/train/optimizer.js';
import { cosineSchedule, rateAt } from '../../src/train/settings.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** The iteration acts on each singular value by itself. */
function bySingularValues(matrix) {
  const svd = new SingularValueDecomposition(matrix, { autoTranspose: true });
  const lifted = svd.diagonal.map((value) =>
    range(3).reduce((s) => 3.4445 * s - 4.775 * s ** 3 + 2.0315 * s ** 5, value / matrix.norm()),
  );
  return svd.leftSingularVectors.mmul(Matrix.diag(lifted)).mmul(svd.rightSingularVectors.transpose());
}

test.each([[[3, 3, 4, 6]], [[5, 5, 1, 40]], [[7, 1]]])('two steps on %j follow the SVD', (shape) => {
  const outputs = shape.at(-1);
  const inputs = shape.reduce((a, b) => a * b) / outputs;
  const random = new Random('muon');
  const draw = () => Matrix.from1DArray(inputs, outputs, [...random.floats(inputs * outputs, -1, 1)]);
  let [weight, velocity] = [draw(), Matrix.zeros(inputs, outputs)];
  const [own, slot] = [weight, velocity].map((each) =>
    variableOf({ shape, values: Float32Array.from(each.to1DArray()) }),
  );
  for (const gradient of [draw(), draw()]) {
    muonUpdate(own, tf.tensor(gradient.to1DArray(), shape), [slot], { rate: 0.2, momentum: 0.9, decay: 0.5 });
    velocity = Matrix.mul(velocity, 0.9).add(gradient);
    const step = bySingularValues(Matrix.mul(velocity, 0.9).add(gradient));
    weight = Matrix.mul(weight, 0.9).sub(step.mul(0.2 * Math.sqrt(Math.max(1, outputs / inputs))));
  }
  expectClose(own.dataSync(), weight.to1DArray(), 1e-4);
});

test('a layer without a gradient only decays', () => {
  const [weight, slot] = [1, 0].map((value) =>
    variableOf({ shape: [4, 2], values: new Float32Array(8).fill(value) }),
  );
  muonUpdate(weight, tf.zeros([4, 2]), [slot], { rate: 0.5, momentum: 0.9, decay: 0.5 });
  expect([...weight.dataSync()]).toEqual(range(8).fill(0.75));
});

test.each([false, true])('it learns, leaks nothing and resumes exactly, with sgs %s', (sgs) => {
  const graph = buildArchitecture('lenet', { input: [1, 16, 16], classes: 3 });
  const batch = randomBatch(graph, 8, new Random(0));
  const settings = { optimizer: 'muon', momentum: 0.9, weightDecay: 0.05, sgs, sgsEvery: 2 };
  const trainer = trainerOf(graph, scrambledWeights(graph, 0), settings);
  const losses = range(4).map(() => trainer.step(batch, 0.02));
  const resumed = new Trainer(graph, trainer.save(), settings);
  const tensors = tf.memory().numTensors;
  const next = (each) => range(8).map(() => each.step(batch, 0.02));
  const later = next(trainer);
  expect(tf.memory().numTensors).toBe(tensors);
  expect(next(resumed)).toEqual(later);
  expect(later.at(-1)).toBeLessThan(losses[0] / 2);
});

test('its rate falls in a straight line, and that of the others along the cosine', () => {
  const at = (optimizer, step) => rateAt({ optimizer, learningRate: 2 }, step, 100);
  expectClose(
    [0, 25, 50, 75].map((step) => at('muon', step)),
    [2 / 3, 1.5, 1, 0.5],
  );
  for (const optimizer of ['sgd', 'adam']) expect(at(optimizer, 25)).toBe(2 * cosineSchedule(25, 100));
});
