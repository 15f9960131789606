import * as tf from '@tensorflow/tfjs';
import type { Taps } from '../graph/ops/taps.js';
import { InputError } from '../support/errors.js';
import { product, range } from '../support/numbers.js';
import { CURVES, type Curve, type Line } from './curves.js';
import { differentiable } from './differentiable.js';

export interface Capabilities {
  /** What all tensors together may take. */
  memoryBytes: number;
  /** Whether windows and their gradients take any padding, and not only 'same' and 'valid'. */
  anyPadding: boolean;
  /** Whether a depthwise convolution may have unequal strides, and several filters for each channel. */
  depthwise: { unequalStrides: boolean; multiplier: boolean };
  /** Whether tensors may lie on a device, so that reading one waits for it, and work on the host holds it up. */
  isRemote?: boolean;
}

export interface Convolution {
  strides: [number, number];
  /** Top, left, bottom and right. */
  pads: number[];
  isDepthwise: boolean;
}

type Pair = [number, number];

export function paddingsOf([top, left, bottom, right]: number[]): [Pair, Pair, Pair, Pair] {
  return [
    [0, 0],
    [top, bottom],
    [left, right],
    [0, 0],
  ];
}

export function padded(x: tf.Tensor4D, pads: number[], value = 0): tf.Tensor4D {
  return pads.some((pad) => pad > 0) ? tf.pad(x, paddingsOf(pads), value) : x;
}

/** Negative indices count from the end. */
export function checkIndices(indices: Int32Array | number[], length: number): void {
  const outside = indices.find((index) => index < -length || index >= length);
  if (outside === undefined) return;
  throw new InputError(
    `The model looks up entry ${outside} of a table that has ${length}. Check that the data's ids are those that the model was made for.`,
  );
}

export function positionsOf(indices: Int32Array, length: number): Int32Array {
  checkIndices(indices, length);
  return indices.map((index) => (index < 0 ? index + length : index));
}

/** The bounds of an activation: [0, Infinity] is ReLU and [0, 6] is ReLU6. */
export type Bounds = readonly [low: number, high: number];
export const UNBOUNDED: Bounds = [-Infinity, Infinity];

export function isBounded([low, high]: Bounds): boolean {
  return low > -Infinity || high < Infinity;
}

export interface Affine {
  /** Broadcasts over `x`, with a value for each channel, or for each image and channel. */
  gain?: tf.Tensor;
  offset?: tf.Tensor;
  bounds?: Bounds;
  /** Nothing else reads `x`, not even a gradient, so it may be overwritten. */
  isSpent?: boolean;
}

/** What follows the sums of a layer. */
export type Activation = Pick<Affine, 'offset' | 'bounds'>;

export type Moments = Record<'mean' | 'variance', Float32Array>;

export interface BatchNorm {
  epsilon: number;
  /** The activation that follows. */
  bounds: Bounds;
  /** Receives the batch's own statistics. */
  observe?: (moments: Moments) => void;
}

export interface LayerNorm {
  epsilon: number;
  /** Whether the mean is taken off. Without that, it is an RMS norm. */
  centred: boolean;
  /** The weight in 0..1 of each position of the last axis in the mean and the variance. */
  mask?: Float32Array;
}

export interface Attention {
  heads: number;
  scale: number;
  /** Broadcasts to [batch, heads, queries, keys]. */
  bias?: tf.Tensor;
}

/** A mask's weights, scaled to a sum of 1 unless all are 0. */
export function sharesOf(mask: Float32Array): Float32Array {
  const total = mask.reduce((sum, weight) => sum + weight, 0) || 1;
  return mask.map((weight) => weight / total);
}

export type SgdStep = Record<'rate' | 'momentum' | 'decay', number>;
export type AdamStep = Record<'size' | 'beta1' | 'beta2' | 'epsilon' | 'keep', number>;

/** A tensor as [outer, its length along `axis`, inner]. */
export function around({ shape }: tf.TensorInfo, axis: number): { outer: number; inner: number } {
  return { outer: product(shape.slice(0, axis)), inner: product(shape.slice(axis + 1)) };
}

/**
 * What training needs beyond tfjs's own ops, written in those ops so that it runs on any of its backends. A faster
 * engine overrides what it fuses.
 */
export class Engine {
  readonly capabilities: Capabilities = {
    memoryBytes: Infinity,
    anyPadding: false,
    depthwise: { unequalStrides: false, multiplier: true },
  };

  activate(x: tf.Tensor, curve: Curve, line: Line): tf.Tensor {
    return CURVES[curve](x, line);
  }

  clip(x: tf.Tensor, [low, high]: Bounds): tf.Tensor {
    if (!isBounded([low, high])) return x;
    if (low === 0 && high === 6) return tf.relu6(x);
    return low === 0 && high === Infinity ? tf.relu(x) : tf.clipByValue(x, low, high);
  }

  /** clip(gain · x + offset), with the channels on the last axis. */
  affine(x: tf.Tensor, { gain, offset, bounds = UNBOUNDED }: Affine): tf.Tensor {
    const scaled = gain ? tf.mul(x, gain) : x;
    return this.clip(offset ? tf.add(scaled, offset) : scaled, bounds);
  }

  /** `filter` is [height, width, inputs, outputs], or for a depthwise one [height, width, channels, multiplier]. */
  convolve(x: tf.Tensor4D, filter: tf.Tensor4D, { strides, pads, isDepthwise }: Convolution): tf.Tensor4D {
    const [input, pad] = this.capabilities.anyPadding
      ? [x, paddingsOf(pads)]
      : [padded(x, pads), 'valid' as const];
    return (isDepthwise ? tf.depthwiseConv2d : tf.conv2d)(input, filter, strides, pad);
  }

  /** Where an engine has one kernel for it: a convolution, or without one a matrix along the last axis, then `affine`. */
  layer?(operands: tf.Tensor[], activation: Activation, convolution?: Convolution): tf.Tensor | undefined;

  /** Normalises the last axis by the statistics of this batch. */
  batchNormTraining(x: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor, norm: BatchNorm): tf.Tensor {
    const axes = range(x.rank - 1);
    const mean = tf.mean(x, axes);
    const centred = tf.sub(x, mean);
    const variance = tf.mean(tf.square(centred), axes);
    norm.observe?.({ mean: mean.dataSync<'float32'>(), variance: variance.dataSync<'float32'>() });
    const gain = tf.mul(scale, tf.rsqrt(tf.add(variance, norm.epsilon)));
    return this.affine(centred, { gain, offset, bounds: norm.bounds });
  }

  /** Batch norm by its scale, offset, mean and variance. */
  batchNormStored(x: tf.Tensor, vectors: tf.Tensor[], epsilon: number, bounds: Bounds): tf.Tensor {
    const [scale, offset, mean, variance] = vectors;
    const gain = tf.mul(scale, tf.rsqrt(tf.add(variance, epsilon)));
    return this.affine(x, { gain, offset: tf.sub(offset, tf.mul(mean, gain)), bounds });
  }

  /** scale · (x − mean) / √(variance + ε) + offset, along the last axis. */
  layerNorm(
    x: tf.Tensor,
    scale: tf.Tensor | undefined,
    offset: tf.Tensor | undefined,
    norm: LayerNorm,
  ): tf.Tensor {
    const shares = norm.mask && tf.tensor(sharesOf(norm.mask));
    const mean = (y: tf.Tensor): tf.Tensor =>
      shares ? tf.sum(tf.mul(y, shares), -1, true) : tf.mean(y, -1, true);
    const centred = norm.centred ? tf.sub(x, mean(x)) : x;
    const y = tf.div(centred, tf.sqrt(tf.add(mean(tf.square(centred)), norm.epsilon)));
    const scaled = scale ? tf.mul(y, scale) : y;
    return offset ? tf.add(scaled, offset) : scaled;
  }

  /** Where an engine has one kernel for it. Otherwise `attention.ts` builds it from products and a softmax. */
  attention?(operands: tf.Tensor[], options: Attention): tf.Tensor;

  /** The slices at `indices` along `axis`. tfjs's own gradient makes a pass over all of dy for each row of x. */
  gather(x: tf.Tensor, indices: Int32Array, axis: number): tf.Tensor {
    const [{ outer, inner }, length] = [around(x, axis), x.shape[axis]];
    const scattered = (dy: tf.Tensor): tf.Tensor => {
      const rows = tf.transpose(tf.reshape(dy, [outer, indices.length, inner]), [1, 0, 2]);
      const sums = tf.scatterND(tf.tensor(indices, [indices.length, 1]), rows, [length, outer, inner]);
      return tf.reshape(tf.transpose(sums, [1, 0, 2]), x.shape);
    };
    return differentiable([x], () => ({
      value: tf.gather(x, tf.tensor1d(indices), axis),
      gradients: (dy) => [() => scattered(dy)],
    }));
  }

  /** The rows of `table` at `indices`, which are whole numbers held as floats, one after the other. */
  lookUp(table: tf.Tensor, indices: tf.Tensor): tf.Tensor {
    return this.gather(table, positionsOf(Int32Array.from(indices.dataSync()), table.shape[0]), 0);
  }

  /**
   * The mean over the examples, or over each position of their maps. The label has the probability 1 − smoothing, and all
   * classes share the rest. A negative label marks padding, which does not count.
   */
  crossEntropy(scores: tf.Tensor, labels: Int32Array | Float32Array, smoothing: number): tf.Scalar {
    const classes = scores.size / labels.length;
    const count = Math.max(1, labels.filter((label) => label >= 0).length);
    const wanted = new Float32Array(scores.size);
    labels.forEach((label, position) => {
      if (label < 0) return;
      wanted.fill(smoothing / classes / count, position * classes, (position + 1) * classes);
      wanted[position * classes + label] += (1 - smoothing) / count;
    });
    const logs = tf.logSoftmax(tf.reshape(scores, [labels.length, classes]));
    return tf.neg(tf.sum(tf.mul(logs, tf.tensor(wanted, logs.shape))));
  }

  /** A matrix of [in, out] times every line along `axis`. */
  matMulAlong(x: tf.Tensor, axis: number, matrix: tf.Tensor): tf.Tensor {
    const [{ outer, inner }, [length, count]] = [around(x, axis), matrix.shape];
    const swapped = (y: tf.Tensor, rows: number): tf.Tensor =>
      inner === 1 ? y : tf.transpose(tf.reshape(y, [outer, rows, -1]), [0, 2, 1]);
    const result = tf.matMul(tf.reshape(swapped(x, length), [-1, length]), matrix);
    return tf.reshape(swapped(result, inner), x.shape.with(axis, count));
  }

  /** Weighted picks along one axis: resizing and strided slices. tfjs has no gradient for most forms of those. */
  resample(x: tf.Tensor, axis: number, taps: Taps): tf.Tensor {
    const matrix = new Float32Array(x.shape[axis] * taps.length);
    taps.forEach((row, position) =>
      row.forEach(([index, weight]) => (matrix[index * taps.length + position] = weight)),
    );
    return this.matMulAlong(x, axis, tf.tensor(matrix, [x.shape[axis], taps.length]));
  }

  // The methods above are differentiable. Those below are not: `ops.ts` builds its gradients from them.

  /** The values of each tensor. A step reads all that it needs in one call. */
  read(tensors: tf.Tensor[]): Float32Array[] {
    return tensors.map((tensor) => tensor.dataSync<'float32'>());
  }

  /** Along the last axis. */
  softmax(x: tf.Tensor, isLog: boolean): tf.Tensor {
    if (!isLog) return tf.softmax(x);
    const shifted = tf.sub(x, tf.max(x, -1, true));
    return tf.sub(shifted, tf.log(tf.sum(tf.exp(shifted), -1, true)));
  }

  softmaxGradient(y: tf.Tensor, dy: tf.Tensor, isLog: boolean): tf.Tensor {
    if (isLog) return tf.sub(dy, tf.mul(tf.exp(y), tf.sum(dy, -1, true)));
    return tf.mul(y, tf.sub(dy, tf.sum(tf.mul(dy, y), -1, true)));
  }

  /** 1 where a > b, ½ where they are equal, and 0 elsewhere. */
  exceeds(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
    const [above, reached] = [tf.greater(a, b), tf.greaterEqual(a, b)].map((is) => tf.cast(is, 'float32'));
    return tf.mul(tf.add(above, reached), 0.5);
  }

  /** x where the truth of `flags` is `wanted`, and 0 elsewhere, even in place of an infinity. */
  keep(x: tf.Tensor, flags: tf.Tensor, wanted: boolean): tf.Tensor {
    return tf.where(wanted ? tf.notEqual(flags, 0) : tf.equal(flags, 0), x, 0);
  }

  /** Nesterov momentum with L2 decay: g += decay·w; v = μv + g; w −= rate·(g + μv). */
  sgd(weight: tf.Variable, gradient: tf.Tensor, [velocity]: tf.Variable[], step: SgdStep): void {
    tf.tidy(() => {
      const decayed = tf.add(gradient, tf.mul(weight, step.decay));
      velocity.assign(tf.add(decayed, tf.mul(velocity, step.momentum)));
      weight.assign(tf.sub(weight, tf.mul(tf.add(decayed, tf.mul(velocity, step.momentum)), step.rate)));
    });
  }

  /** Moves both moments, and then w = keep·w − size·m / (√v + ε). */
  adam(weight: tf.Variable, gradient: tf.Tensor, [first, second]: tf.Variable[], step: AdamStep): void {
    tf.tidy(() => {
      first.assign(tf.add(first, tf.mul(tf.sub(gradient, first), 1 - step.beta1)));
      second.assign(tf.add(second, tf.mul(tf.sub(tf.square(gradient), second), 1 - step.beta2)));
      const direction = tf.div(first, tf.add(tf.sqrt(second), step.epsilon));
      weight.assign(tf.sub(tf.mul(weight, step.keep), tf.mul(direction, step.size)));
    });
  }
}

const PORTABLE = new Engine();
/** By the name of a tfjs backend, where it has an engine of its own. */
export const ENGINES = new Map<string, Engine>();

/** The engine of tfjs's current backend. */
export function engine(): Engine {
  return ENGINES.get(tf.getBackend()) ?? PORTABLE;
}
