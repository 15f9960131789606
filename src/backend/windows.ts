/**
 * Convolution and pooling with ONNX's semantics on NHWC tensors, for every backend. tfjs has no groups and no gradient
 * for dilation, and tfjs-node pools only with 'same' and 'valid' padding; so those are spelled out here.
 */
import * as tf from '@tensorflow/tfjs';
import type { Attributes } from '../graph/ir.js';
import { slide } from '../graph/ops.js';
import type { Taps } from '../graph/ops/taps.js';
import { range } from '../support/numbers.js';
import { around, engine, padded, paddingsOf, type Activation, type Convolution } from './engine.js';

type Pair = [number, number];

/** Finite, so that no backend meets ∞ − ∞. */
const BELOW_ANY_ACTIVATION = -3e38;

/** Spreads the rows and columns apart with zeros. They are axes `axis` and `axis + 1`. */
function spread(x: tf.Tensor4D, axis: number, [dy, dx]: number[]): tf.Tensor4D {
  if (dy === 1 && dx === 1) return x;
  const [outer, [height, width]] = [around(x, axis).outer, x.shape.slice(axis)];
  const wide = tf.pad(tf.reshape(x, [outer * height, width, 1, -1]), paddingsOf([0, 0, 0, dx - 1]));
  const tall = tf.pad(tf.reshape(wide, [outer * height, 1, width * dx, -1]), paddingsOf([0, 0, dy - 1, 0]));
  const sized = (rows: number, columns: number): number[] => x.shape.toSpliced(axis, 2, rows, columns);
  const whole = tf.reshape<tf.Rank>(tall, sized(height * dy, width * dx)) as tf.Tensor4D;
  return tf.slice(whole, 0, sized((height - 1) * dy + 1, (width - 1) * dx + 1));
}

/** `filter` is [height, width, inputs of one group, outputs]. */
export function convolve(
  x: tf.Tensor4D,
  filter: tf.Tensor4D,
  attributes: Attributes<'Conv'>,
  activation: Activation = {},
): tf.Tensor4D {
  const { pads, group } = attributes;
  const strides = attributes.strides as Pair;
  const taps = spread(filter, 0, attributes.dilations);
  const [height, width, inputs] = taps.shape;
  const { depthwise } = engine().capabilities;
  const dense = { strides, pads, isDepthwise: false };
  const activated = (y: tf.Tensor): tf.Tensor4D =>
    engine().affine(y, { ...activation, isSpent: true }) as tf.Tensor4D;
  const layer = (weights: tf.Tensor4D, convolution: Convolution): tf.Tensor4D =>
    (engine().layer?.([x, weights], activation, convolution) as tf.Tensor4D | undefined) ??
    activated(engine().convolve(x, weights, convolution));
  if (group === 1) return layer(taps, dense);
  if (inputs === 1 && taps.shape[3] > group && !depthwise.multiplier) {
    const outputs = taps.shape[3];
    const copies: Taps = range(outputs).map((output) => [[Math.floor((output * group) / outputs), 1]]);
    const copied = engine().resample(x, 3, copies) as tf.Tensor4D;
    return convolve(copied, filter, { ...attributes, group: outputs }, activation);
  }
  if (inputs === 1) {
    const perChannel = tf.reshape<tf.Rank.R4>(taps, [height, width, group, -1]);
    if (strides[0] === strides[1] || depthwise.unequalStrides)
      return layer(perChannel, { strides, pads, isDepthwise: true });
    // Pooling single pixels picks the strided ones out afterwards.
    const whole = engine().convolve(x, perChannel, { strides: [1, 1], pads, isDepthwise: true });
    return activated(tf.avgPool(whole, 1, strides, 'valid'));
  }
  const filters = tf.split<tf.Tensor4D>(taps, group, 3);
  const groups = tf
    .split<tf.Tensor4D>(x, group, 3)
    .map((part, i) => engine().convolve(part, filters[i], dense));
  return activated(tf.concat(groups, 3));
}

export type TransposedWindow = Record<'strides' | 'pads' | 'dilations', number[]> & {
  group: number;
  output_padding?: number[];
};

/** Every pixel that the filter reaches from `x`. */
function transposedWhole(x: tf.Tensor4D, taps: tf.Tensor4D, strides: Pair, group: number): tf.Tensor4D {
  const [height, width, outputs, inputs] = taps.shape;
  if (group > 1 && group === inputs) {
    // One depthwise convolution, with the filter flipped, in place of a product for each channel.
    const backwards = Int32Array.from(range(height * width).reverse());
    const flipped = engine().gather(tf.reshape(taps, [-1, outputs, inputs]), backwards, 0);
    const filter = tf.reshape<tf.Rank.R4>(tf.transpose(flipped, [0, 2, 1]), [height, width, 1, -1]);
    const pads = [height - 1, width - 1, height - 1, width - 1];
    return convolve(spread(x, 1, strides), filter, { strides: [1, 1], dilations: [1, 1], pads, group });
  }
  const [rows, columns] = [0, 1].map((axis) => (x.shape[1 + axis] - 1) * strides[axis] + taps.shape[axis]);
  const one = (part: tf.Tensor4D, filter: tf.Tensor4D): tf.Tensor4D =>
    tf.conv2dTranspose(part, filter, [x.shape[0], rows, columns, outputs], strides, 'valid');
  if (group === 1) return one(x, taps);
  const filters = tf.split<tf.Tensor4D>(taps, group, 3);
  const groups = tf.split<tf.Tensor4D>(x, group, 3).map((part, i) => one(part, filters[i]));
  return tf.concat(groups, 3);
}

/** `filter` is [height, width, outputs of one group, inputs]. */
export function convolveTransposed(
  x: tf.Tensor4D,
  filter: tf.Tensor4D,
  window: TransposedWindow,
): tf.Tensor4D {
  const { strides, pads, dilations, group, output_padding = [0, 0] } = window;
  const whole = transposedWhole(x, spread(filter, 0, dilations), strides as Pair, group);
  const cuts = pads.map((pad, side) => (side < 2 ? pad : pad - output_padding[side - 2]));
  const y = padded(
    whole,
    cuts.map((cut) => Math.max(0, -cut)),
  );
  const [top, left, bottom, right] = cuts.map((cut) => Math.max(0, cut));
  if (top + left + bottom + right === 0) return y;
  return tf.slice(y, [0, top, left, 0], [-1, y.shape[1] - top - bottom, y.shape[2] - left - right, -1]);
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
  const [reach, size, strides] = [reachOf(x, window), window.kernel_shape as Pair, window.strides as Pair];
  if (engine().capabilities.anyPadding) return tf.maxPool(x, size, strides, paddingsOf(reach));
  return tf.maxPool(padded(x, reach, BELOW_ANY_ACTIVATION), size, strides, 'valid');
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
