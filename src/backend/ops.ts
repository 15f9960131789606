/** The arithmetic of training, on float32 tensors and whichever engine is current. */
import * as tf from '@tensorflow/tfjs';
import type { Curve, Line } from './curves.js';
import { engine, type Engine } from './engine.js';

export type { Curve };
export { UNBOUNDED, type Bounds, type Moments } from './engine.js';
export { averagePool, convolve, maxPool } from './windows.js';

export const affine: Engine['affine'] = (...args) => engine().affine(...args);
export const batchNormStored: Engine['batchNormStored'] = (...args) => engine().batchNormStored(...args);
export const batchNormTraining: Engine['batchNormTraining'] = (...args) =>
  engine().batchNormTraining(...args);
export const clip: Engine['clip'] = (...args) => engine().clip(...args);
export const matMulAlong: Engine['matMulAlong'] = (...args) => engine().matMulAlong(...args);
export const resample: Engine['resample'] = (...args) => engine().resample(...args);
export const sgdUpdate: Engine['sgd'] = (...args) => engine().sgd(...args);

export function activate(
  x: tf.Tensor,
  curve: Curve,
  { alpha = 1 / 6, beta = 0.5 }: Partial<Line> = {},
): tf.Tensor {
  return engine().activate(x, curve, { alpha, beta });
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
