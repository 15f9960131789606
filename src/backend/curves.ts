/** The activations other than a clip, in standard ops. */
import * as tf from '@tensorflow/tfjs';

/**
 * The hard curves are built on clip(alpha · x + beta, 0, 1). `alpha` is also a leaky ReLU's slope below 0, the depth
 * of an ELU, and a power's exponent.
 */
export type Line = Record<'alpha' | 'beta', number>;

const hardSigmoid = (x: tf.Tensor, { alpha, beta }: Line): tf.Tensor =>
  tf.clipByValue(tf.add(tf.mul(x, alpha), beta), 0, 1);

/** ½ (1 + tanh u) is sigmoid(2u). It is level beyond ±10, where x³ could overflow. */
function geluTanh(x: tf.Tensor): tf.Tensor {
  const near = tf.clipByValue(x, -10, 10);
  const inner = tf.mul(near, tf.add(tf.mul(tf.square(near), 0.044715), 1));
  return tf.mul(x, tf.sigmoid(tf.mul(inner, 2 * Math.sqrt(2 / Math.PI))));
}

/** In the order of `Curve` in `kernels/activation.c`. */
export const CURVES = {
  sigmoid: (x) => tf.sigmoid(x),
  hardSigmoid,
  hardSwish: (x, line) => tf.mul(x, hardSigmoid(x, line)),
  leakyRelu: (x, { alpha }) => tf.leakyRelu(x, alpha),
  tanh: (x) => tf.tanh(x),
  erf: (x) => tf.erf(x),
  gelu: (x) => tf.mul(x, tf.add(tf.mul(tf.erf(tf.mul(x, Math.SQRT1_2)), 0.5), 0.5)),
  geluTanh,
  silu: (x) => tf.mul(x, tf.sigmoid(x)),
  elu: (x, { alpha }) => tf.add(tf.relu(x), tf.mul(tf.elu(tf.minimum(x, 0)), alpha)),
  softplus: (x) => tf.softplus(x),
  softsign: (x) => tf.div(x, tf.add(tf.abs(x), 1)),
  mish: (x) => tf.mul(x, tf.tanh(tf.softplus(x))),
  exp: (x) => tf.exp(x),
  log: (x) => tf.log(x),
  sqrt: (x) => tf.sqrt(x),
  reciprocal: (x) => tf.reciprocal(x),
  // tf.abs has the slope −1 at 0.
  abs: (x) => tf.mul(x, tf.sign(x)),
  neg: (x) => tf.neg(x),
  sin: (x) => tf.sin(x),
  cos: (x) => tf.cos(x),
  power: (x, { alpha }) => (alpha === 0 ? tf.onesLike(x) : tf.pow(x, alpha)),
} satisfies Record<string, (x: tf.Tensor, line: Line) => tf.Tensor>;

export type Curve = keyof typeof CURVES;
