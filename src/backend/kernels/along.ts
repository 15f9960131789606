/** A matrix times every line of a tensor along one axis, without a transpose. */
import * as tf from '@tensorflow/tfjs';
import { clamp } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { differentiable } from '../differentiable.js';
import { around } from '../engine.js';
import { MOST_PARTS, multiplyTransposed } from './matmul.js';

/** The kernels read the matrix by columns, which is slow once it leaves the cache. */
const LARGEST_MATRIX = 2 ** 15;
/** With fewer values after the axis, most lanes of the kernels would idle. */
const NARROWEST = 4;
/** The values of one part of the matrix's gradient, so that they stay in the second-level cache. */
const PART_VALUES = 2 ** 15;

function matrixGradient(backend: BuiltinBackend, x: tf.Tensor, axis: number, dy: tf.Tensor): tf.Tensor {
  const [{ outer, inner }, length, count] = [around(x, axis), x.shape[axis], dy.shape[axis]];
  const wanted = clamp(Math.ceil((x.size + dy.size) / PART_VALUES), 1, Math.min(outer, 8 * MOST_PARTS));
  const partOuter = Math.ceil(outer / wanted);
  const [parts, size] = [Math.ceil(outer / partOuter), length * count];
  const out = backend.tensor([length, count]);
  backend.withScratch(parts * size, (sums) => {
    const args = [x, dy, sums, outer, length, count, inner, partOuter];
    backend.run('alongGradient', parts * Math.ceil(length / 2), 2 * partOuter * count * inner, ...args);
    backend.run('sumParts', length, parts * count * VALUE_COST, sums, out, parts, size, count, count);
  });
  return out;
}

/** Undefined where transposing is faster. */
export function along(
  backend: BuiltinBackend,
  x: tf.Tensor,
  axis: number,
  matrix: tf.Tensor,
): tf.Tensor | undefined {
  const [{ outer, inner }, [length, count]] = [around(x, axis), matrix.shape];
  if (inner < NARROWEST || matrix.size > LARGEST_MATRIX) return undefined;
  const value = backend.tensor(x.shape.with(axis, count));
  const [a, b, c] = [matrix, x, value].map((each) => backend.addressOf(each));
  multiplyTransposed(backend, { a, b, c, m: outer * length, k: count, n: inner }, length, true);
  return differentiable([x, matrix], () => ({
    value,
    saved: [x, matrix],
    gradients: (dy, [input, factors]) => [
      () => along(backend, dy, axis, tf.transpose(factors)),
      () => matrixGradient(backend, input, axis, dy),
    ],
  }));
}
