import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import * as tf from '@tensorflow/tfjs';
import { InputError, messageOf } from '../support/errors.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { useBuiltin } from './builtin/register.js';
import { BACKEND_NAMES, type BackendName } from './names.js';

/** A batch's sums are cut into 16 parts, and idle threads spin: more than this gains little. */
const MOST_DEFAULT_THREADS = 8;

export type RequireModule = ((name: string) => unknown) & { resolve(name: string): string };

function isInstalled(require: RequireModule, module: string): boolean {
  try {
    return Boolean(require.resolve(module));
  } catch {
    return false;
  }
}

async function loadTensorflow(require: RequireModule, module: string): Promise<void> {
  // tfjs-node calls two functions that Node 23 removed.
  const util = require('node:util') as Record<string, unknown>;
  util.isNullOrUndefined ??= (value: unknown) => value === null || value === undefined;
  util.isArray ??= Array.isArray;
  // Newer GPUs round products to 10 bits by default, and the export would then fail its check.
  process.env.NVIDIA_TF32_OVERRIDE ??= '0';
  require(module);
  if (!(await tf.setBackend('tensorflow'))) throw new Error('its backend did not start');
}

/** Makes a backend the current one of tfjs, and returns its description. */
export async function selectBackend(
  options: { backend: BackendName | 'auto'; threads?: number },
  onProgress: OnProgress,
  require: RequireModule = createRequire(import.meta.url),
): Promise<string> {
  const automatic = options.backend === 'auto';
  for (const name of BACKEND_NAMES) {
    if (!name.startsWith('tfjs') || (!automatic && name !== options.backend)) continue;
    const module = `@tensorflow/${name}`;
    if (!isInstalled(require, module)) {
      if (automatic) continue;
      throw new InputError(
        `--backend ${name} is not installed. Run "npm install ${module}", or use builtin.`,
      );
    }
    try {
      await loadTensorflow(require, module);
      return name;
    } catch (error) {
      const message = `${module} is installed but does not load: ${messageOf(error).split('\n')[0]}`;
      if (!automatic) throw new InputError(message);
      onProgress({ type: 'warning', message });
    }
  }
  const threads = options.threads ?? Math.min(availableParallelism(), MOST_DEFAULT_THREADS);
  return useBuiltin(options.backend, threads, onProgress);
}

/** Takes the gradient of a convolution on a backend, and returns the backend's description. */
export async function tryBackend(backend: BackendName): Promise<string> {
  const description = await selectBackend({ backend }, ignoreProgress);
  const gradient = tf.tidy(() => {
    const loss = (filter: tf.Tensor): tf.Tensor =>
      tf.sum(tf.conv2d(tf.ones<tf.Rank.R4>([1, 4, 4, 1]), filter as tf.Tensor4D, 1, 'valid'));
    return tf
      .grad(loss)(tf.ones([3, 3, 1, 1]))
      .dataSync();
  });
  // Each weight meets an input of 1 at each of the four outputs.
  if (gradient.some((value) => value !== 4)) throw new Error('it computes a wrong gradient');
  // Without CUDA's libraries, tfjs-node-gpu loads all the same and computes on the CPU.
  const { isUsingGpuDevice } = tf.backend() as { isUsingGpuDevice?: boolean };
  if (backend === 'tfjs-node-gpu' && isUsingGpuDevice === false) throw new Error('it finds no GPU');
  return description;
}
