/** The arithmetic of training, on float32 tensors and whichever engine is current. */
import * as tf from '@tensorflow/tfjs';
import { matMul } from './broadcast.js';
import type { Curve, Line } from './curves.js';
import { differentiable } from './differentiable.js';
import { engine, positionsOf, type Activation, type Engine, type LayerNorm } from './engine.js';

export type { Curve };
export { attention, logSoftmax, softmax } from './attention.js';
export { broadcastTo, matMul, maximum, minimum, reduceMax, where } from './broadcast.js';
export { UNBOUNDED, type Bounds, type Moments } from './engine.js';
export { averagePool, convolve, convolveTransposed, maxPool } from './windows.js';

export const affine: Engine['affine'] = (...args) => engine().affine(...args);
export const batchNormStored: Engine['batchNormStored'] = (...args) => engine().batchNormStored(...args);
export const batchNormTraining: Engine['batchNormTraining'] = (...args) =>
  engine().batchNormTraining(...args);
export const clip: Engine['clip'] = (...args) => engine().clip(...args);
export const crossEntropy: Engine['crossEntropy'] = (...args) => engine().crossEntropy(...args);
export const layerNorm: Engine['layerNorm'] = (...args) => engine().layerNorm(...args);
export const lookUp: Engine['lookUp'] = (...args) => engine().lookUp(...args);
export const matMulAlong: Engine['matMulAlong'] = (...args) => engine().matMulAlong(...args);
export const read: Engine['read'] = (...args) => engine().read(...args);
export const resample: Engine['resample'] = (...args) => engine().resample(...args);
export const sgdUpdate: Engine['sgd'] = (...args) => engine().sgd(...args);

export function activate(
  x: tf.Tensor,
  curve: Curve,
  { alpha = curve === 'elu' ? 1 : 1 / 6, beta = 0.5 }: Partial<Line> = {},
): tf.Tensor {
  return engine().activate(x, curve, { alpha, beta });
}

/** A matrix of [in, out] along the last axis, with its bias and its activation. */
export function dense(x: tf.Tensor, matrix: tf.Tensor, activation: Activation): tf.Tensor {
  return (
    engine().layer?.([x, matrix], activation) ?? affine(matMul(x, matrix), { ...activation, isSpent: true })
  );
}

/** A layer norm with no scale and no offset. */
export function normalise(x: tf.Tensor, norm: LayerNorm): tf.Tensor {
  return layerNorm(x, undefined, undefined, norm);
}

/** The slices at `indices` along `axis`, which takes their number as its length. Negative ones count from the end. */
export function gather(x: tf.Tensor, indices: Int32Array, axis: number): tf.Tensor {
  const positions = positionsOf(indices, x.shape.at(axis)!);
  return engine().gather(x, positions, axis < 0 ? axis + x.rank : axis);
}

/** Whether `value` is in `x`, or else finding that out would hold up a device. */
export function mayHold(x: tf.Tensor, value: number): boolean {
  return engine().capabilities.isRemote || x.dataSync().includes(value);
}

/** 1 where x is above `bound`, and 0 elsewhere. Its gradient is 0. */
export function isAbove(x: tf.Tensor, bound: number): tf.Tensor {
  return differentiable([], () => ({ value: tf.cast(tf.greater(x, bound), 'float32'), gradients: () => [] }));
}

/** a · b with broadcasting, fused where one of them scales the channels of the other. */
export function multiply(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
  const [x, gain] = a.size >= b.size ? [a, b] : [b, a];
  const fits = gain.shape.every((size, axis) =>
    axis === x.rank - 1 ? size === x.shape[axis] : size === 1 || (axis === 0 && size === x.shape[0]),
  );
  return fits && gain.rank === x.rank && gain.size < x.size ? affine(x, { gain }) : tf.mul(a, b);
}

/** Adam with decoupled decay: w = (1 − rate·decay)·w − rate·m̂ / (√v̂ + ε). `step` counts from 1. */
export function adamUpdate(
  weight: tf.Variable,
  gradient: tf.Tensor,
  slots: tf.Variable[],
  { rate, decay, step }: Record<'rate' | 'decay' | 'step', number>,
): void {
  const [beta1, beta2] = [0.9, 0.999];
  const correction = Math.sqrt(1 - beta2 ** step);
  const [size, epsilon] = [(rate * correction) / (1 - beta1 ** step), 1e-8 * correction];
  engine().adam(weight, gradient, slots, { size, beta1, beta2, epsilon, keep: 1 - rate * decay });
}
