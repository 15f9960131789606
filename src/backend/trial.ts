import * as tf from '@tensorflow/tfjs';
import { ignoreProgress } from '../support/progress.js';
import type { BackendName } from './names.js';
import { selectBackend } from './select.js';

/** Takes the gradient of a convolution on a backend, and returns the backend's description. */
export async function tryBackend(backend: BackendName): Promise<string> {
  const description = await selectBackend({ backend }, ignoreProgress);
  const gradient = tf.tidy(() => {
    const loss = (filter: tf.Tensor): tf.Tensor =>
      tf.sum(tf.conv2d(tf.ones<tf.Rank.R4>([1, 4, 4, 1]), filter as tf.Tensor4D, 1, 'valid'));
    return [
      ...tf
        .grad(loss)(tf.ones([3, 3, 1, 1]))
        .dataSync(),
    ];
  });
  // Each weight meets an input of 1 at each of the four outputs.
  if (gradient.some((value) => value !== 4)) throw new Error('it computes a wrong gradient');
  // Without CUDA's libraries, tfjs-node-gpu loads all the same and computes on the CPU.
  if (
    backend === 'tfjs-node-gpu' &&
    (tf.backend() as { isUsingGpuDevice?: boolean }).isUsingGpuDevice === false
  )
    throw new Error('it finds no GPU');
  return description;
}
