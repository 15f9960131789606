/** Softmax, and the attention that is built on it. */
import * as tf from '@tensorflow/tfjs';
import { sumTo } from './broadcast.js';
import { differentiable } from './differentiable.js';
import { engine, type Attention } from './engine.js';

function normalised(x: tf.Tensor, isLog: boolean): tf.Tensor {
  return differentiable([x], () => {
    const value = engine().softmax(x, isLog);
    return { value, saved: [value], gradients: (dy, [y]) => [() => engine().softmaxGradient(y, dy, isLog)] };
  });
}

/** Along the last axis. */
export function softmax(x: tf.Tensor): tf.Tensor {
  return normalised(x, false);
}

export function logSoftmax(x: tf.Tensor): tf.Tensor {
  return normalised(x, true);
}

/**
 * softmax(scale · q kᵀ + bias) · v for each head, on tensors of [batch, positions, heads · size]. Of all that it
 * makes on the way, only the probabilities are kept for the backward pass.
 */
export function attention(
  q: tf.Tensor,
  k: tf.Tensor,
  v: tf.Tensor,
  { heads, scale, bias }: Attention,
): tf.Tensor {
  const fused = engine().attention?.([q, k, v], { heads, scale, bias });
  if (fused) return fused;
  const [batch] = q.shape;
  const swapped = (x: tf.Tensor): tf.Tensor => tf.transpose(x, [0, 2, 1, 3]);
  const split = (x: tf.Tensor): tf.Tensor => swapped(tf.reshape(x, [batch, x.shape[1]!, heads, -1]));
  const joined = (x: tf.Tensor): tf.Tensor => tf.reshape(swapped(x), [batch, x.shape[2]!, -1]);
  return differentiable([q, k, v, bias], () => {
    const scores = tf.matMul(split(tf.mul(q, scale)), split(k), false, true);
    const probabilities = engine().softmax(bias ? tf.add(scores, bias) : scores, false);
    return {
      value: joined(tf.matMul(probabilities, split(v))),
      saved: [q, k, v, probabilities],
      gradients(dy, [queries, keys, values, p]) {
        const dHeads = split(dy);
        const dScores = engine().softmaxGradient(p, tf.matMul(dHeads, split(values), false, true), false);
        return [
          () => tf.mul(joined(tf.matMul(dScores, split(keys))), scale),
          () => tf.mul(joined(tf.matMul(dScores, split(queries), true)), scale),
          () => joined(tf.matMul(p, dHeads, true)),
          () => sumTo(dScores, bias!.shape),
        ];
      },
    };
  });
}
