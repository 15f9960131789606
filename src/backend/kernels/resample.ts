import type * as tf from '@tensorflow/tfjs';
import type { Taps } from '../../graph/resize.js';
import { range } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { around } from '../engine.js';

function run(backend: BuiltinBackend, x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  const y = backend.tensor(x.shape.with(axis, taps.length));
  const [all, starts, { outer, inner }] = [taps.flat(), [0], around(x, axis)];
  for (const row of taps) starts.push(starts.at(-1)! + row.length);
  backend.withScratch(starts.length + 2 * all.length, (table) => {
    const [indices, weights] = [0, all.length].map((before) => table + 4 * (starts.length + before));
    backend.pool.finish();
    backend.heap.ints(table, starts.length + all.length).set([...starts, ...all.map(([index]) => index)]);
    backend.heap.floats(weights, all.length).set(all.map(([, weight]) => weight));
    const args = [x, y, x.shape[axis], taps.length, inner, table, indices, weights];
    backend.run('resample', outer * taps.length, inner * VALUE_COST, ...args);
  });
  return y;
}

function transposed(taps: Taps, length: number): Taps {
  const result: Taps = range(length).map(() => []);
  taps.forEach((row, position) => row.forEach(([index, weight]) => result[index].push([position, weight])));
  return result;
}

export function resample(backend: BuiltinBackend, x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  return differentiable([x], () => ({
    value: run(backend, x, axis, taps),
    gradients: (dy) => [() => run(backend, dy, axis, transposed(taps, x.shape[axis]))],
  }));
}
