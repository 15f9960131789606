/** Weighted picks along one axis: resizing and strided slices. tfjs has no gradient for most forms of those. */
import * as tf from '@tensorflow/tfjs';
import type { Taps } from '../graph/resize.js';
import { product, range } from '../support/numbers.js';
import { matMulAlong } from './along.js';
import { activeBuiltin, VALUE_COST, type BuiltinBackend } from './builtin/backend.js';
import { tensorOf } from './normalise.js';

function run(backend: BuiltinBackend, x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  const { info, address } = backend.output(x.shape.with(axis, taps.length));
  const [all, starts] = [taps.flat(), [0]];
  for (const row of taps) starts.push(starts.at(-1)! + row.length);
  const [outer, inner] = [x.shape.slice(0, axis), x.shape.slice(axis + 1)].map(product);
  backend.withScratch(starts.length + 2 * all.length, (table) => {
    const [indices, weights] = [0, all.length].map((before) => table + 4 * (starts.length + before));
    backend.pool.finish();
    backend.heap.ints(table, starts.length + all.length).set([...starts, ...all.map(([index]) => index)]);
    backend.heap.floats(weights, all.length).set(all.map(([, weight]) => weight));
    const args = [backend.addressOf(x), address, x.shape[axis], taps.length, inner, table, indices, weights];
    backend.pool.run('resample', outer * taps.length, inner * VALUE_COST, args);
  });
  return tensorOf(info);
}

function transposed(taps: Taps, length: number): Taps {
  const result: Taps = range(length).map(() => []);
  taps.forEach((row, position) => row.forEach(([index, weight]) => result[index].push([position, weight])));
  return result;
}

function byMatrix(x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  const length = x.shape[axis];
  const matrix = new Float32Array(length * taps.length);
  taps.forEach((row, position) =>
    row.forEach(([index, weight]) => (matrix[index * taps.length + position] = weight)),
  );
  return matMulAlong(x, axis, tf.tensor(matrix, [length, taps.length]));
}

export function resample(x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  const backend = activeBuiltin();
  if (!backend) return byMatrix(x, axis, taps);
  return tf.customGrad(() => ({
    value: run(backend, x, axis, taps),
    gradFunc: (dy) => run(backend, dy, axis, transposed(taps, x.shape[axis])),
  }))(x);
}
