/** Dense linear algebra as large matrix products, so that it runs at the engine's speed. */
import * as tf from '@tensorflow/tfjs';
import { gather } from '../../backend/ops.js';
import { computed } from '../teacher.js';

/** Up to this size, a matrix is factored in plain loops, and in double precision. */
const SMALL = 64;
/** Above this many columns, a Gram matrix is made of halves, which saves the products below its diagonal. */
const WIDE = 384;
/** Keeps a pivot positive where rounding has eaten it, as a share of the diagonal. */
const LEAST_PIVOT = 1e-7;

/** A multiple of 16, at which the kernels' tiles are whole. */
function halfOf(size: number): number {
  return 16 * Math.round(size / 32);
}

function joined([a, b, c, d]: tf.Tensor[]): tf.Tensor {
  return tf.concat([tf.concat([a, b], 1), tf.concat([c, d], 1)], 0);
}

/** XᵀX. */
export function gram(x: tf.Tensor): tf.Tensor {
  const width = x.shape[1]!;
  if (width <= WIDE) return tf.matMul(x, x, true);
  return tf.tidy(() => {
    const [left, right] = tf.split(x, [halfOf(width), width - halfOf(width)], 1);
    const across = tf.matMul(left, right, true);
    return joined([gram(left), across, tf.transpose(across), gram(right)]);
  });
}

export function rowsAt(matrix: tf.Tensor, rows: number[]): tf.Tensor {
  return gather(matrix, Int32Array.from(rows), 0);
}

export function blockAt(matrix: tf.Tensor, rows: number[], columns: number[]): tf.Tensor {
  return tf.tidy(() => gather(rowsAt(matrix, rows), Int32Array.from(columns), 1));
}

/** The square blocks of `side` along the diagonal, one after another. */
export function diagonalOf(matrix: tf.Tensor, side = 1): Float32Array {
  const [size] = matrix.shape;
  const runs = new Int32Array(size).map((_, row) => (row * size) / side + Math.floor(row / side));
  return computed(() => [gather(tf.reshape(matrix, [-1, side]), runs, 0)])[0].values;
}

function smallInverseFactor(values: Float32Array, damping: Float64Array): Float32Array {
  const size = damping.length;
  const [lower, inverse] = [new Float64Array(size * size), new Float64Array(size * size)];
  for (let i = 0; i < size; i++) {
    for (let j = 0; j <= i; j++) {
      let rest = values[i * size + j];
      for (let k = 0; k < j; k++) rest -= lower[i * size + k] * lower[j * size + k];
      const least = LEAST_PIVOT * Math.abs(values[i * size + i]) || Number(damping[i] === 0);
      lower[i * size + j] =
        j < i ? rest / lower[j * size + j] : Math.sqrt(Math.max(rest, least) + damping[i]);
    }
    inverse[i * size + i] = 1;
    for (let k = 0; k < i; k++)
      for (let j = 0; j <= k; j++) inverse[i * size + j] -= lower[i * size + k] * inverse[k * size + j];
    for (let j = 0; j <= i; j++) inverse[i * size + j] /= lower[i * size + i];
  }
  return Float32Array.from(inverse);
}

/**
 * The inverse M of the Cholesky factor of H + diag(damping), so that the inverse of that matrix is MᵀM. Going by the
 * factor keeps each Schur complement positive in float32, which an explicit inverse of its first block would not.
 */
export function inverseFactor(h: tf.Tensor, damping: Float64Array = new Float64Array(h.shape[0])): tf.Tensor {
  const [size] = h.shape;
  if (size <= SMALL) return tf.tensor(smallInverseFactor(h.dataSync<'float32'>(), damping), [size, size]);
  return tf.tidy(() => {
    const [half, rest] = [halfOf(size), size - halfOf(size)];
    const first = inverseFactor(tf.slice(h, [0, 0], [half, half]), damping.subarray(0, half));
    const across = tf.matMul(first, tf.slice(h, [0, half], [half, rest]));
    const complement = tf.tidy(() => tf.sub(tf.slice(h, [half, half], [rest, rest]), gram(across)));
    const second = inverseFactor(complement, damping.subarray(half));
    const below = tf.tidy(() => tf.matMul(tf.mul(second, -1), tf.matMul(across, first, true)));
    return joined([first, tf.fill([half, rest], 0), below, second]);
  });
}

/** (H + diag(damping))⁻¹ B. */
export function solve(h: tf.Tensor, damping: Float64Array, b: tf.Tensor): tf.Tensor {
  return tf.tidy(() => {
    const factor = inverseFactor(h, damping);
    return tf.matMul(factor, tf.matMul(factor, b), true);
  });
}

export function sumOfSquares(x: tf.Tensor): number {
  return tf.tidy(() => tf.sum(tf.mul(x, x)).dataSync()[0]);
}
