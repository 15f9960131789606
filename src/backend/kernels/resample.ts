/** A sparse matrix along one axis, and its transpose as the gradient: resizing, strided slices and look-ups. */
import type * as tf from '@tensorflow/tfjs';
import type { Taps } from '../../graph/ops/taps.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { around } from '../engine.js';

/** Entry i adds `weights[i]` times position `from[i]` of the source to position `to[i]` of the result. */
type Entries = Record<'from' | 'to' | 'weights', ArrayLike<number>>;

function run(
  backend: BuiltinBackend,
  x: tf.Tensor,
  axis: number,
  length: number,
  entries: Entries,
): tf.Tensor {
  const y = backend.tensor(x.shape.with(axis, length));
  const [{ outer, inner }, { from, to }, count] = [around(x, axis), entries, entries.to.length];
  backend.withScratch(length + 1 + 2 * count, (table) => {
    const addresses = [0, length + 1, length + 1 + count].map((before) => table + 4 * before);
    backend.pool.finish();
    const { buffer, byteOffset } = backend.heap.floats(table, length + 1 + 2 * count);
    const starts = new Int32Array(buffer, byteOffset, length + 1);
    const indices = new Int32Array(buffer, byteOffset + starts.byteLength, count);
    const weights = new Float32Array(buffer, indices.byteOffset + indices.byteLength, count);
    // A counting sort by `to`. Each of `starts` begins as the end of its row, and is counted down.
    starts.fill(0);
    for (let i = 0; i < count; i++) starts[to[i]]++;
    for (let row = 0; row < length; row++) starts[row + 1] += starts[row];
    for (let i = count - 1; i >= 0; i--) {
      const slot = --starts[to[i]];
      indices[slot] = from[i];
      weights[slot] = entries.weights[i];
    }
    backend.run(
      'resample',
      outer * length,
      inner * VALUE_COST,
      x,
      y,
      x.shape[axis],
      length,
      inner,
      ...addresses,
    );
  });
  return y;
}

function sparse(
  backend: BuiltinBackend,
  x: tf.Tensor,
  axis: number,
  length: number,
  entries: Entries,
): tf.Tensor {
  const transposed = { ...entries, from: entries.to, to: entries.from };
  return differentiable([x], () => ({
    value: run(backend, x, axis, length, entries),
    gradients: (dy) => [() => run(backend, dy, axis, x.shape[axis], transposed)],
  }));
}

export function resample(backend: BuiltinBackend, x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
  const [from, weights] = [0, 1].map((part) => taps.flat().map((tap) => tap[part]));
  const to = taps.flatMap((row, position) => row.map(() => position));
  return sparse(backend, x, axis, taps.length, { from, to, weights });
}

export function gather(backend: BuiltinBackend, x: tf.Tensor, from: Int32Array, axis: number): tf.Tensor {
  const [to, weights] = [from.map((_, position) => position), new Float32Array(from.length).fill(1)];
  return sparse(backend, x, axis, from.length, { from, to, weights });
}
