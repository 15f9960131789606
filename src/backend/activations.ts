/** Activations other than a clip: one pass each way on the built-in backend, standard ops on any other. */
import * as tf from '@tensorflow/tfjs';
import { activeBuiltin, VALUE_COST } from './builtin/backend.js';
import { tensorOf } from './normalise.js';

interface Line {
  alpha: number;
  beta: number;
}

const hardSigmoid = (x: tf.Tensor, { alpha, beta }: Line): tf.Tensor =>
  tf.clipByValue(tf.add(tf.mul(x, alpha), beta), 0, 1);

/** In the order of `Curve` in `assembly/activation.ts`. */
const CURVES = {
  sigmoid: (x) => tf.sigmoid(x),
  hardSigmoid,
  hardSwish: (x, line) => tf.mul(x, hardSigmoid(x, line)),
  leakyRelu: (x, { alpha }) => tf.leakyRelu(x, alpha),
  tanh: (x) => tf.tanh(x),
  erf: (x) => tf.erf(x),
} satisfies Record<string, (x: tf.Tensor, line: Line) => tf.Tensor>;

export type Curve = keyof typeof CURVES;

/** The hard curves are built on clip(alpha · x + beta, 0, 1). For a leaky ReLU, `alpha` is the slope below 0. */
export function activate(
  x: tf.Tensor,
  curve: Curve,
  { alpha = 1 / 6, beta = 0.5 }: Partial<Line> = {},
): tf.Tensor {
  const backend = activeBuiltin();
  if (!backend) return CURVES[curve](x, { alpha, beta });
  const run = (kernel: 'activate' | 'activateGradient', operands: tf.Tensor[]): tf.Tensor => {
    const { info, address } = backend.output(x.shape);
    const addresses = operands.map((operand) => backend.addressOf(operand));
    const args = [Object.keys(CURVES).indexOf(curve), ...addresses, address, alpha, beta];
    backend.pool.run(kernel, x.size, 2 * VALUE_COST, args);
    return tensorOf(info);
  };
  return tf.customGrad((_, save) => {
    (save as tf.GradSaveFunc)([x]);
    return { value: run('activate', [x]), gradFunc: (dy, [input]) => run('activateGradient', [input, dy]) };
  })(x);
}
