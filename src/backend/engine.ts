import * as tf from '@tensorflow/tfjs';
import type { Taps } from '../graph/resize.js';
import { product, range } from '../support/numbers.js';
import { CURVES, type Curve, type Line } from './curves.js';

export interface Capabilities {
  /** What all tensors together may take. */
  memoryBytes: number;
  /** Whether windows and their gradients take any padding, and not only 'same' and 'valid'. */
  anyPadding: boolean;
  /** Whether a depthwise convolution may have unequal strides, and several filters for each channel. */
  depthwise: { unequalStrides: boolean; multiplier: boolean };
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

export type Moments = Record<'mean' | 'variance', Float32Array>;

export interface BatchNorm {
  epsilon: number;
  /** The activation that follows. */
  bounds: Bounds;
  /** Receives the batch's own statistics. */
  observe?: (moments: Moments) => void;
}

export type SgdStep = Record<'rate' | 'momentum' | 'decay', number>;
export type AdamStep = Record<'size' | 'beta1' | 'beta2' | 'epsilon' | 'keep', number>;

/** A tensor as [outer, its length along `axis`, inner]. */
export function around({ shape }: tf.TensorInfo, axis: number): { outer: number; inner: number } {
  return { outer: product(shape.slice(0, axis)), inner: product(shape.slice(axis + 1)) };
}

/**
 * What training needs beyond tfjs's own ops, written in those ops so that it runs on any backend that has
 * tfjs-node's kernels. A faster engine overrides what it fuses.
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

  /** Normalises the last axis by the statistics of this batch. tfjs-node's FusedBatchNorm is for inference only. */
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
