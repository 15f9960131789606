/**
 * Muon (Jordan et al., 2024): Nesterov momentum whose step is made nearly orthogonal, so that a layer learns as fast in
 * its weak directions as in its strong ones.
 */
import * as tf from '@tensorflow/tfjs';
import { sgdUpdate } from '../backend/ops.js';

/** Of a·s + b·s³ + c·s⁵, which lifts small singular values steeply and keeps the others near 1. */
const QUINTIC = [3.4445, -4.775, 2.0315];
const ITERATIONS = 3;
/** Biases and the parameters of norms have no directions to even out. They take SGD's steps, at this multiple of the rate. */
const VECTOR_RATE = 3;

/** Keeps the singular vectors of a matrix, and moves its singular values towards 1, by Newton-Schulz iteration. */
export function orthogonalised(matrix: tf.Tensor): tf.Tensor {
  const [a, b, c] = QUINTIC;
  const isTall = matrix.shape[0] >= matrix.shape[1]!;
  let x = tf.div(matrix, tf.sqrt(tf.add(tf.sum(tf.mul(matrix, matrix)), 1e-30)));
  for (let iteration = 0; iteration < ITERATIONS; iteration++) {
    const gram = tf.matMul(x, x, isTall, !isTall);
    const factor = tf.add(tf.mul(gram, b), tf.mul(tf.matMul(gram, gram), c));
    x = tf.add(tf.mul(x, a), isTall ? tf.matMul(x, factor) : tf.matMul(factor, x));
  }
  return x;
}

/** The weights of each output move by about `rate` in length, and decay apart from the gradient. Outputs are the last axis. */
export function muonUpdate(
  weight: tf.Variable,
  gradient: tf.Tensor,
  [velocity]: tf.Variable[],
  { rate, momentum, decay }: Record<'rate' | 'momentum' | 'decay', number>,
): void {
  if (weight.rank < 2)
    return sgdUpdate(weight, gradient, [velocity], { rate: VECTOR_RATE * rate, momentum, decay });
  const outputs = weight.shape.at(-1)!;
  const inputs = weight.size / outputs;
  tf.tidy(() => {
    velocity.assign(tf.add(tf.mul(velocity, momentum), gradient));
    const ahead = tf.reshape(tf.add(tf.mul(velocity, momentum), gradient), [inputs, outputs]);
    const step = tf.mul(orthogonalised(ahead), rate * Math.sqrt(Math.max(1, outputs / inputs)));
    weight.assign(tf.sub(tf.mul(weight, 1 - rate * decay), tf.reshape(step, weight.shape)));
  });
}
