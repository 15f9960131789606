/** A gain and an offset for each channel, then an activation: one pass each way on the built-in backend. */
import * as tf from '@tensorflow/tfjs';
import { activeBuiltin } from './builtin/backend.js';
import { affineBackward, affineForward } from './kernels/affine.js';
import { normStored } from './kernels/batch-norm.js';
import { clip, isBounded, tensorOf, UNBOUNDED, type Bounds } from './normalise.js';

export interface Affine {
  /** Broadcasts over `x`, with a value for each channel, or for each image and channel. */
  gain?: tf.Tensor;
  offset?: tf.Tensor;
  bounds?: Bounds;
  /** Nothing else reads `x`, not even a gradient, so it may be overwritten. */
  isSpent?: boolean;
}

/** clip(gain · x + offset), with the channels on the last axis. */
export function affine(x: tf.Tensor, { gain, offset, bounds = UNBOUNDED, isSpent }: Affine): tf.Tensor {
  const backend = activeBuiltin();
  if (!backend || !(gain ?? offset)) {
    const scaled = gain ? tf.mul(x, gain) : x;
    return clip(offset ? tf.add(scaled, offset) : scaled, bounds);
  }
  const fresh = ({ shape }: tf.TensorInfo): tf.Tensor => tensorOf(backend.output(shape).info);
  const given = (tensors: (tf.Tensor | undefined)[]): tf.Tensor[] =>
    tensors.filter((each) => each !== undefined);
  return tf.customGrad((...args) => {
    const y = isSpent && !gain ? tf.clone(x) : fresh(x);
    affineForward(backend, { x, gain, offset, y }, bounds);
    (args.at(-1) as tf.GradSaveFunc)(given([gain && x, gain, isBounded(bounds) ? y : undefined]));
    return {
      value: y,
      gradFunc: (dy, saved) => {
        const [input, factors, output] = gain ? saved : [undefined, undefined, ...saved];
        const [dx, dGain, dOffset] = [(gain ?? output) && x, gain, offset].map((like) => like && fresh(like));
        affineBackward(backend, { x: input, y: output, gain: factors, dy }, { dx, dGain, dOffset }, bounds);
        return given([dx ?? tf.clone(dy), dGain, dOffset]);
      },
    };
  })(...given([x, gain, offset]));
}

/** Batch norm by its scale, offset, mean and variance. Where nothing is differentiated, it is one kernel. */
export function batchNormStored(
  x: tf.Tensor,
  vectors: tf.Tensor[],
  epsilon: number,
  bounds: Bounds,
): tf.Tensor {
  const backend = activeBuiltin();
  if (backend && !tf.engine().isTapeOn()) return tensorOf(normStored(backend, x, vectors, epsilon, bounds));
  const [scale, offset, mean, variance] = vectors;
  const gain = tf.mul(scale, tf.rsqrt(tf.add(variance, epsilon)));
  return affine(x, { gain, offset: tf.sub(offset, tf.mul(mean, gain)), bounds });
}

/** a · b with broadcasting, fused where one of them scales the channels of the other. */
export function multiply(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
  const [x, gain] = a.size >= b.size ? [a, b] : [b, a];
  const fits = gain.shape.every((size, axis) =>
    axis === x.rank - 1 ? size === x.shape[axis] : size === 1 || (axis === 0 && size === x.shape[0]),
  );
  return fits && gain.rank === x.rank && gain.size < x.size ? affine(x, { gain }) : tf.mul(a, b);
}
