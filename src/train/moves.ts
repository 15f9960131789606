/** The ops that name axes. They count them as ONNX does, while tensors of rank 3 and 4 have their channels last. */
import * as tf from '@tensorflow/tfjs';
import { resample } from '../backend/ops.js';
import type { Attributes, Shape } from '../graph/ir.js';
import { reshaped, resizedLength, sameShape } from '../graph/ops.js';
import { resizeTaps, type Taps } from '../graph/resize.js';
import { range } from '../support/numbers.js';
import { inverse, valueAxes } from './layout.js';

/** Where tfjs keeps an axis of ONNX. */
function placeOf(x: tf.Tensor, axis: number): number {
  return valueAxes(x.rank).indexOf(axis);
}

/** As ONNX has it, with 1 for the batch. */
export function onnxShape(x: tf.Tensor): Shape {
  return range(x.rank).map((axis) => (axis === 0 ? 1 : x.shape[placeOf(x, axis)]));
}

/** A transpose, which copies nothing where only axes of size 1 move. */
function permuted(x: tf.Tensor, axes: number[]): tf.Tensor {
  const long = axes.filter((axis) => x.shape[axis] > 1);
  if (!sameShape(long, long.toSorted())) return tf.transpose(x, axes);
  const shape = axes.map((axis) => x.shape[axis]);
  return sameShape(shape, x.shape) ? x : tf.reshape(x, shape);
}

export function reshape(x: tf.Tensor, target: Shape): tf.Tensor {
  const from = onnxShape(x);
  const to = reshaped(from, target).with(0, x.shape[0]);
  const axes = valueAxes(to.length);
  if (to[1] === from[1] && Math.max(x.rank, to.length) <= 4) {
    const shape = axes.map((axis) => to[axis]);
    return tf.reshape(x, shape);
  }
  return permuted(tf.reshape(permuted(x, inverse(valueAxes(x.rank))), to), axes);
}

export function transpose(x: tf.Tensor, { perm }: Attributes<'Transpose'>): tf.Tensor {
  const axes = valueAxes(x.rank).map((axis) => placeOf(x, perm[axis]));
  return permuted(x, axes);
}

/** Deals the channels out from `groups` runs, as in ShuffleNet. */
export function shuffle(x: tf.Tensor, groups: number): tf.Tensor {
  const runs = tf.reshape(x, [-1, groups, x.shape.at(-1)! / groups]);
  return tf.reshape(tf.transpose(runs, [0, 2, 1]), x.shape);
}

export function concat(inputs: tf.Tensor[], { axis = 1 }: Attributes<'Concat'>): tf.Tensor {
  return tf.concat(inputs, placeOf(inputs[0], axis));
}

export function slice(x: tf.Tensor, { axis, start, end, step }: Attributes<'Slice'>): tf.Tensor {
  const [place, length] = [placeOf(x, axis), Math.ceil((end - start) / step)];
  if (step === 1) return tf.slice(x, range(x.rank).fill(0).with(place, start), x.shape.with(place, length));
  const taps: Taps = range(length).map((index) => [[start + index * step, 1]]);
  return resample(x, place, taps);
}

export function pad(x: tf.Tensor, { pads, value }: Attributes<'Pad'>): tf.Tensor {
  const spatial = range(x.rank - 2).map((axis): [number, number] => [pads[axis], pads[axis + x.rank - 2]]);
  return tf.pad(x, [[0, 0], ...spatial, [0, 0]], value);
}

/** The width goes first, since its short rows are the slower pass. */
export function resize(x: tf.Tensor, { scales, ...method }: Attributes<'Resize'>): tf.Tensor {
  return scales.reduceRight((y, scale, axis) => {
    const from = x.shape[1 + axis];
    return scale === 1
      ? y
      : resample(y, 1 + axis, resizeTaps(method, from, resizedLength(from, scale), scale));
  }, x);
}

/** `apply` works along the last axis. */
export function alongAxis(
  x: tf.Tensor,
  { axis }: Attributes<'Softmax'>,
  apply: (rows: tf.Tensor) => tf.Tensor,
): tf.Tensor {
  const place = placeOf(x, axis);
  const axes = [...range(x.rank).toSpliced(place, 1), place];
  return permuted(apply(permuted(x, axes)), inverse(axes));
}
