/** Batch norm and activations: fused on the built-in backend, composed from standard ops on any other. */
import * as tf from '@tensorflow/tfjs';
import { range } from '../support/numbers.js';
import { activeBuiltin } from './builtin/backend.js';
import { momentsOf, normBackward, normForward } from './kernels/batch-norm.js';
import { runClip, type Bounds } from './kernels/elementwise.js';

export type { Bounds };
export const UNBOUNDED: Bounds = [-Infinity, Infinity];

export interface Moments {
  mean: Float32Array;
  variance: Float32Array;
}

export interface NormOptions {
  epsilon: number;
  /** The activation that follows. */
  bounds: Bounds;
  /** Receives the batch's own statistics. */
  observe?: (moments: Moments) => void;
}

export function isBounded([low, high]: Bounds): boolean {
  return low > -Infinity || high < Infinity;
}

export function tensorOf(info: tf.TensorInfo): tf.Tensor {
  return tf.engine().makeTensorFromTensorInfo(info);
}

export function clip(x: tf.Tensor, bounds: Bounds): tf.Tensor {
  const [low, high] = bounds;
  if (!isBounded(bounds)) return x;
  const backend = activeBuiltin();
  if (!backend) {
    if (low === 0 && high === 6) return tf.relu6(x);
    return low === 0 && high === Infinity ? tf.relu(x) : tf.clipByValue(x, low, high);
  }
  return tf.customGrad((_, save) => {
    (save as tf.GradSaveFunc)([x]);
    return {
      value: tensorOf(runClip(backend, 'clip', [x], bounds)),
      gradFunc: (dy, [input]) => tensorOf(runClip(backend, 'clipGradient', [input, dy], bounds)),
    };
  })(x);
}

/** Normalises the last axis of `x` by the statistics of this batch, then applies the activation. */
export function batchNormTraining(
  x: tf.Tensor,
  scale: tf.Tensor,
  offset: tf.Tensor,
  { epsilon, bounds, observe }: NormOptions,
): tf.Tensor {
  const backend = activeBuiltin();
  if (!backend) {
    // Not tf.batchNorm: the native backends' FusedBatchNorm is for inference only.
    const axes = range(x.rank - 1);
    const mean = tf.mean(x, axes);
    const centred = tf.sub(x, mean);
    const variance = tf.mean(tf.square(centred), axes);
    observe?.({ mean: mean.dataSync<'float32'>(), variance: variance.dataSync<'float32'>() });
    return clip(tf.add(tf.mul(centred, tf.mul(scale, tf.rsqrt(tf.add(variance, epsilon)))), offset), bounds);
  }
  return tf.customGrad((_x, _scale, _offset, save) => {
    const [value, stats] = normForward(backend, [x, scale, offset], epsilon, bounds).map(tensorOf);
    (save as tf.GradSaveFunc)([x, stats]);
    observe?.(momentsOf(stats.dataSync<'float32'>(), scale.size));
    return {
      value,
      gradFunc: (dy, saved) => normBackward(backend, [saved[0], dy, saved[1]], bounds).map(tensorOf),
    };
  })(x, scale, offset);
}
