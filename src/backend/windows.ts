/**
 * Convolution and pooling with ONNX's semantics on NHWC tensors, for every backend. The native ones take
 * only 'same' and 'valid' padding, tfjs's 'same' is not symmetric at stride 2, and no backend has a gradient
 * for dilation; so padding and dilation are spelled out here.
 */
import * as tf from '@tensorflow/tfjs';
import type { Attributes } from '../graph/ir.js';
import { slide } from '../graph/ops.js';
import type { Taps } from '../graph/resize.js';
import { range } from '../support/numbers.js';
import { engine } from './engine.js';

type Pair = [number, number];
type Paddings = [Pair, Pair, Pair, Pair];

/** Finite, so that no backend meets ∞ − ∞. */
const BELOW_ANY_ACTIVATION = -3e38;

function paddingsOf([top, left, bottom, right]: number[]): Paddings {
  return [
    [0, 0],
    [top, bottom],
    [left, right],
    [0, 0],
  ];
}

function padded(x: tf.Tensor4D, pads: number[], value = 0): tf.Tensor4D {
  return pads.some((pad) => pad > 0) ? tf.pad(x, paddingsOf(pads), value) : x;
}

/** Spreads a filter's taps apart with zeros. */
function dilated(filter: tf.Tensor4D, [dy, dx]: number[]): tf.Tensor4D {
  if (dy === 1 && dx === 1) return filter;
  const [height, width, inputs, outputs] = filter.shape;
  const wide = tf.pad(tf.reshape(filter, [height, width, 1, -1]), paddingsOf([0, 0, 0, dx - 1]));
  const tall = tf.pad(tf.reshape(wide, [height, 1, width * dx, -1]), paddingsOf([0, 0, dy - 1, 0]));
  const spread = tf.reshape<tf.Rank.R4>(tall, [height * dy, width * dx, inputs, outputs]);
  return tf.slice(spread, 0, [(height - 1) * dy + 1, (width - 1) * dx + 1, inputs, outputs]);
}

/** `filter` is [height, width, inputs of one group, outputs]. */
export function convolve(x: tf.Tensor4D, filter: tf.Tensor4D, attributes: Attributes<'Conv'>): tf.Tensor4D {
  const { pads, group } = attributes;
  const strides = attributes.strides as Pair;
  const taps = dilated(filter, attributes.dilations);
  const [height, width, inputs] = taps.shape;
  const { anyPadding, depthwise } = engine().capabilities;
  const [input, pad] = anyPadding ? [x, paddingsOf(pads)] : [padded(x, pads), 'valid' as const];
  if (group === 1) return tf.conv2d(input, taps, strides, pad);
  if (inputs === 1 && taps.shape[3] > group && !depthwise.multiplier) {
    const outputs = taps.shape[3];
    const copies: Taps = range(outputs).map((output) => [[Math.floor((output * group) / outputs), 1]]);
    return convolve(engine().resample(x, 3, copies) as tf.Tensor4D, filter, {
      ...attributes,
      group: outputs,
    });
  }
  if (inputs === 1) {
    const perChannel = tf.reshape<tf.Rank.R4>(taps, [height, width, group, -1]);
    if (strides[0] === strides[1] || depthwise.unequalStrides)
      return tf.depthwiseConv2d(input, perChannel, strides, pad);
    // Pooling single pixels picks the strided ones out afterwards.
    return tf.avgPool(tf.depthwiseConv2d(input, perChannel, 1, pad), 1, strides, 'valid');
  }
  const filters = tf.split<tf.Tensor4D>(taps, group, 3);
  const groups = tf
    .split<tf.Tensor4D>(input, group, 3)
    .map((part, i) => tf.conv2d(part, filters[i], strides, pad));
  return tf.concat(groups, 3);
}

/** The pads, with more at the ends where `ceil_mode` lets a last window hang over. */
function reachOf({ shape }: tf.Tensor4D, window: Attributes<'MaxPool'>): number[] {
  const { kernel_shape, strides, pads } = window;
  const ends = slide([1, 1, shape[1], shape[2]], window).map((count, axis) =>
    Math.max(pads[2 + axis], (count - 1) * strides[axis] + kernel_shape[axis] - pads[axis] - shape[1 + axis]),
  );
  return [pads[0], pads[1], ...ends];
}

export function maxPool(x: tf.Tensor4D, window: Attributes<'MaxPool'>): tf.Tensor4D {
  const input = padded(x, reachOf(x, window), BELOW_ANY_ACTIVATION);
  return tf.maxPool(input, window.kernel_shape as Pair, window.strides as Pair, 'valid');
}

export function averagePool(x: tf.Tensor4D, window: Attributes<'AveragePool'>): tf.Tensor4D {
  const { kernel_shape, strides, pads, count_include_pad = 1 } = window;
  const y = tf.avgPool(padded(x, reachOf(x, window)), kernel_shape as Pair, strides as Pair, 'valid');
  // That divided by whole windows, of which only a part may count.
  const [rows, columns] = kernel_shape.map((size, axis) => {
    const [first, end] = [
      -count_include_pad * pads[axis],
      x.shape[1 + axis] + count_include_pad * pads[2 + axis],
    ];
    return range(y.shape[1 + axis]).map((index) => {
      const start = index * strides[axis] - pads[axis];
      return size / (Math.min(end, start + size) - Math.max(first, start));
    });
  });
  const factors = rows.flatMap((row) => columns.map((column) => row * column));
  if (factors.every((factor) => factor === 1)) return y;
  return tf.mul(y, tf.tensor(factors, [rows.length, columns.length, 1]));
}
