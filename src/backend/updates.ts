/** Optimiser steps: one in-place kernel on the built-in backend, standard ops on any other. */
import * as tf from '@tensorflow/tfjs';
import { activeBuiltin, VALUE_COST } from './builtin/backend.js';

/** The variables must own their storage: a tensor that shared it would change with them. */
function updateInPlace(kernel: 'sgd' | 'adam', tensors: tf.Tensor[], settings: number[]): boolean {
  const backend = activeBuiltin();
  const addresses = backend ? tensors.map((tensor) => backend.addressOf(tensor)) : [];
  backend?.pool.run(kernel, tensors[0].size, 2 * VALUE_COST, [...addresses, ...settings]);
  return backend !== undefined;
}

/** Nesterov momentum with L2 decay: g += decay·w; v = μv + g; w −= rate·(g + μv). */
export function sgdUpdate(
  weight: tf.Variable,
  gradient: tf.Tensor,
  [velocity]: tf.Variable[],
  { rate, momentum, decay }: Record<'rate' | 'momentum' | 'decay', number>,
): void {
  if (updateInPlace('sgd', [weight, gradient, velocity], [rate, momentum, decay])) return;
  tf.tidy(() => {
    const decayed = tf.add(gradient, tf.mul(weight, decay));
    velocity.assign(tf.add(decayed, tf.mul(velocity, momentum)));
    weight.assign(tf.sub(weight, tf.mul(tf.add(decayed, tf.mul(velocity, momentum)), rate)));
  });
}

const BETA_1 = 0.9;
const BETA_2 = 0.999;
const EPSILON = 1e-8;

/** Adam with decoupled decay: w = (1 − rate·decay)·w − rate·m̂ / (√v̂ + ε). `step` counts from 1. */
export function adamUpdate(
  weight: tf.Variable,
  gradient: tf.Tensor,
  [first, second]: tf.Variable[],
  { rate, decay, step }: Record<'rate' | 'decay' | 'step', number>,
): void {
  const correction = Math.sqrt(1 - BETA_2 ** step);
  const size = (rate * correction) / (1 - BETA_1 ** step);
  const epsilon = EPSILON * correction;
  const keep = 1 - rate * decay;
  if (updateInPlace('adam', [weight, gradient, first, second], [size, BETA_1, BETA_2, epsilon, keep])) return;
  tf.tidy(() => {
    first.assign(tf.add(first, tf.mul(tf.sub(gradient, first), 1 - BETA_1)));
    second.assign(tf.add(second, tf.mul(tf.sub(tf.square(gradient), second), 1 - BETA_2)));
    const direction = tf.div(first, tf.add(tf.sqrt(second), epsilon));
    weight.assign(tf.sub(tf.mul(weight, keep), tf.mul(direction, size)));
  });
}
