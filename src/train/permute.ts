import * as tf from '@tensorflow/tfjs';
import { product } from '../support/numbers.js';

/** A transpose at the least rank: axes of size 1 do not count, and those that stay neighbours move as one. */
export function permuted(x: tf.Tensor, axes: number[]): tf.Tensor {
  const shape = axes.map((axis) => x.shape[axis]);
  const long = axes.filter((axis) => x.shape[axis] > 1);
  const sorted = long.toSorted();
  const runs: number[][] = [];
  long.forEach((axis, at) => {
    if (at > 0 && sorted[sorted.indexOf(axis) - 1] === long[at - 1]) runs.at(-1)!.push(axis);
    else runs.push([axis]);
  });
  if (runs.length <= 1) return shape.every((size, axis) => size === x.shape[axis]) ? x : tf.reshape(x, shape);
  const before = runs.toSorted(([a], [b]) => a - b);
  const merged = tf.reshape(
    x,
    before.map((run) => product(run.map((axis) => x.shape[axis]))),
  );
  return tf.reshape(
    tf.transpose(
      merged,
      runs.map((run) => before.indexOf(run)),
    ),
    shape,
  );
}
