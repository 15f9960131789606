/** Whether a backend can train, judged by tfjs's JavaScript kernels. */
import * as tf from '@tensorflow/tfjs';
import { product } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { engine } from './engine.js';
import { gradientsOf } from './gradients.js';
import * as ops from './ops.js';

const [SIDE, CHANNELS, CLASSES] = [6, 4, 3];
const LABELS = Int32Array.of(0, 2, 1, 2);
const CURVES = ['gelu', 'tanh', 'silu', 'exp'] as const;
const TOLERANCE = 1e-3;

/** A step of each optimiser on a small network that needs cuDNN and cuBLAS on a GPU. It gives all that they computed. */
function stepped(): number[] {
  const random = new Random('check');
  const drawn = (...shape: number[]): tf.Tensor => tf.tensor(random.floats(product(shape), -1, 1), shape);
  const images = drawn(LABELS.length, SIDE, SIDE, 2) as tf.Tensor4D;
  const shapes = [[3, 3, 2, CHANNELS], [3, 3, 1, CHANNELS], [CHANNELS], [CHANNELS], [CHANNELS, CLASSES]];
  const weights = shapes.map((shape) => drawn(...shape));
  const [dense, depthwise, scale, offset, matrix] = weights;
  const { value, grads } = gradientsOf(() => {
    const window = { dilations: [1, 1], pads: [1, 1, 1, 1] };
    const x = ops.convolve(images, dense as tf.Tensor4D, { ...window, strides: [2, 2], group: 1 });
    const y = ops.convolve(x, depthwise as tf.Tensor4D, { ...window, strides: [1, 1], group: CHANNELS });
    const z = ops.batchNormTraining(y, scale, offset, { epsilon: 1e-5, bounds: [0, 6] });
    // TensorFlow compiles the GPU kernels of these as it runs.
    const row = ops.lookUp(tf.reshape(dense, [-1, CHANNELS]), tf.add(tf.zeros([1]), 2));
    const normed = ops.layerNorm(tf.add(tf.mean(z, [1, 2]), row), scale, offset, {
      epsilon: 0.1,
      centred: true,
    });
    const features = CURVES.reduce((value, curve) => ops.activate(value, curve), normed);
    return ops.crossEntropy(ops.matMul(features, matrix), LABELS, 0);
  }, weights);
  const variables = [0, 1, 2, 3].map((at) =>
    tf.variable(at === 0 ? drawn(...matrix.shape) : tf.zeros(matrix.shape)),
  );
  try {
    const [weight, velocity, ...moments] = variables;
    ops.sgdUpdate(weight, grads.at(-1)!, [velocity], { rate: 0.5, momentum: 0.9, decay: 0.1 });
    ops.adamUpdate(weight, grads.at(-1)!, moments, { rate: 0.5, decay: 0.1, step: 1 });
    return engine()
      .read([value, ...(grads as tf.Tensor[]), weight])
      .flatMap((values) => [...values]);
  } finally {
    tf.dispose(variables);
  }
}

/** Throws unless the current backend gets a training step right. */
export async function checkBackend(): Promise<void> {
  const [backend, found] = [tf.getBackend(), tf.tidy(stepped)];
  await tf.setBackend('cpu');
  // Or it prints advice to install tfjs-node.
  Object.assign(tf.backend(), { firstUse: false });
  const expected = tf.tidy(stepped);
  await tf.setBackend(backend);
  if (!found.every((value, at) => Math.abs(value - expected[at]) <= TOLERANCE))
    throw new Error('it computes a wrong training step');
}
