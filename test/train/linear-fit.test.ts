import * as tf from '@tensorflow/tfjs';
import { Matrix, solve } from 'ml-matrix';
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { fitLinear, RIDGE } from '../../src/train/linear-fit.js';
import { expectClose } from '../helpers/compare.js';

const [COUNT, WIDTH, OUTPUTS] = [60, 7, 3];
const values = new Random('features').floats(COUNT * WIDTH, 5, 25);
const features = () => ({ shape: [COUNT, WIDTH], values: values.slice() });
const centred = Matrix.from1DArray(COUNT, WIDTH, [...values]).center('column');
/** The penalty, in the units of the features. */
const penalty = (RIDGE * centred.norm() ** 2) / COUNT;

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

test('least squares gives the closed form of ridge regression, and leaves no tensor', async () => {
  const targets = new Random('targets').floats(COUNT * OUTPUTS, -3, 4);
  const before = tf.memory().numTensors;
  const { matrix } = await fitLinear(
    features(),
    { shape: [COUNT, OUTPUTS], values: targets },
    'squares',
    ignoreProgress,
  );
  const gram = centred.transpose().mmul(centred).add(Matrix.eye(WIDTH).mul(penalty));
  const expected = solve(gram, centred.transpose().mmul(Matrix.from1DArray(COUNT, OUTPUTS, [...targets])));
  expectClose(matrix, expected.transpose().to1DArray(), 2e-4);
  expect(tf.memory().numTensors).toBe(before);
});

test("logistic regression ends where tfjs's gradient of its loss vanishes", async () => {
  const labels = range(COUNT).map(
    (row) => Number(values[row * WIDTH] > 12) + Number(values[row * WIDTH + 1] > 18),
  );
  const targets = tf.add(tf.mul(tf.oneHot(labels, OUTPUTS), 0.9), 0.1 / OUTPUTS);
  const stored = { shape: targets.shape, values: targets.dataSync() };
  const { matrix, bias } = await fitLinear(features(), stored, 'crossEntropy', ignoreProgress);
  const loss = (w, b) => {
    const logits = tf.add(tf.matMul(tf.tensor(values, [COUNT, WIDTH]), w, false, true), b);
    return tf.add(
      tf.losses.softmaxCrossEntropy(targets, logits),
      tf.mul(tf.sum(tf.square(w)), penalty / 2 / COUNT),
    );
  };
  const gradients = tf.grads(loss)([tf.tensor(matrix, [OUTPUTS, WIDTH]), tf.tensor(bias)]);
  for (const gradient of gradients) expectClose(gradient.dataSync(), new Float32Array(gradient.size), 2e-3);
});

test('features that never vary give the mean', async () => {
  const flat = { shape: [2, 2], values: Float32Array.of(1, 1, 1, 1) };
  const { matrix, bias } = await fitLinear(
    flat,
    { shape: [2, 1], values: Float32Array.of(1, 5) },
    'squares',
    ignoreProgress,
  );
  expectClose([...matrix, ...bias], [0, 0, 3]);
});
