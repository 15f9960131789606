import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, test } from 'vitest';
import { gradientsOf } from '../../src/backend/gradients.js';
import { clip } from '../../src/backend/ops.js';
import { selectBackend } from '../../src/backend/select.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 2 }, ignoreProgress));

const drawn = (seed) => tf.tensor(new Random(seed).floats(12, -1, 1), [3, 4]);
/** Gives both inputs the very tensor that it got. */
const passing = tf.customGrad((a, b) => ({ value: tf.add(a, b), gradFunc: (dy) => [dy, dy] }));

test.each([
  ['a value that is read three times', (a, b) => tf.mul(tf.add(a, tf.mul(a, b)), a)],
  ['a sum of a value with itself', (a, b) => tf.mul(tf.add(a, a), b)],
  ['one gradient that serves two inputs', (a, b) => tf.mul(passing(tf.square(a), passing(b, a)), b)],
  ['an op with two results, of which one is used', (a, b) => tf.mul(tf.unstack(tf.stack([a, b]))[1], a)],
  ['a branch that leads nowhere', (a, b) => [tf.exp(a), tf.matMul(a, b, false, true)][1]],
])("the gradients are tfjs's own, and nothing is left behind, for %s", (_, run) => {
  const sources = [drawn(1), drawn(2)];
  const loss = () => tf.sum(run(...sources));
  const expected = tf.grads(loss)(sources);
  const before = tf.memory().numTensors;
  tf.tidy(() =>
    gradientsOf(loss, sources).grads.forEach((own, index) =>
      expectClose(own.dataSync(), expected[index].dataSync(), 1e-6),
    ),
  );
  expect(tf.memory().numTensors).toBe(before);
});

test('a source that the loss does not depend on has no gradient', () => {
  const [a, b] = [drawn(1), drawn(2)];
  expect(gradientsOf(() => tf.sum(a), [a, b]).grads.map(Boolean)).toEqual([true, false]);
});

test('by the end of the backward pass, the values and gradients of later layers are gone', () => {
  const x = drawn(1);
  let held;
  const first = tf.customGrad((a) => ({
    value: tf.clone(a),
    gradFunc: (dy) => ((held = tf.memory().numDataBuffers), tf.clone(dy)),
  }));
  const before = tf.memory().numDataBuffers;
  tf.tidy(() => void gradientsOf(() => tf.sum(range(50).reduce((y) => tf.mul(y, y), first(x))), [x]));
  // The loss, and the gradient that arrives.
  expect(held - before).toBe(2);
});

test.each(['forward', 'backward'])('an error in the %s pass frees what the tape saved', (pass) => {
  const x = drawn(1);
  const fail = (when) => {
    if (when === pass) throw new Error('failed');
  };
  const last = tf.customGrad(
    (a) => (fail('forward'), { value: tf.sum(a), gradFunc: () => fail('backward') }),
  );
  const before = tf.memory().numTensors;
  expect(() => tf.tidy(() => gradientsOf(() => last(tf.mul(tf.exp(x), x)), [x]))).toThrow('failed');
  expect([tf.memory().numTensors, tf.engine().isTapeOn()]).toEqual([before, false]);
});

test('a gradient is not overwritten while another branch or the caller still holds it', () => {
  const found = tf.tidy(() => {
    const x = tf.tensor([[-2, 1, 3]]);
    const sources = [x];
    const { grads } = gradientsOf(() => {
      const [lower, upper] = [clip(x, [-Infinity, 2]), clip(x, [0, Infinity])];
      sources.push(upper);
      return tf.sum(tf.mul(tf.add(lower, upper), tf.tensor([[5, 7, 11]])));
    }, sources);
    return grads.map((gradient) => [...gradient.dataSync()]);
  });
  expect(found).toEqual([
    [5, 14, 11],
    [5, 7, 11],
  ]);
});
