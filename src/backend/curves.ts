/** The activations other than a clip, in standard ops. */
import * as tf from '@tensorflow/tfjs';

/** The hard curves are built on clip(alpha · x + beta, 0, 1). For a leaky ReLU, `alpha` is the slope below 0. */
export type Line = Record<'alpha' | 'beta', number>;

const hardSigmoid = (x: tf.Tensor, { alpha, beta }: Line): tf.Tensor =>
  tf.clipByValue(tf.add(tf.mul(x, alpha), beta), 0, 1);

/** In the order of `Curve` in `assembly/activation.ts`. */
export const CURVES = {
  sigmoid: (x) => tf.sigmoid(x),
  hardSigmoid,
  hardSwish: (x, line) => tf.mul(x, hardSigmoid(x, line)),
  leakyRelu: (x, { alpha }) => tf.leakyRelu(x, alpha),
  tanh: (x) => tf.tanh(x),
  erf: (x) => tf.erf(x),
} satisfies Record<string, (x: tf.Tensor, line: Line) => tf.Tensor>;

export type Curve = keyof typeof CURVES;
