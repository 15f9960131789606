import { availableParallelism } from 'node:os';
import * as tf from '@tensorflow/tfjs';
import { InputError, messageOf } from '../support/errors.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { useBuiltin } from './builtin/register.js';
import { checkBackend } from './check.js';
import type { BackendName } from './names.js';
import type { NodeBackend } from './tensorflow/binding.js';
import { loadTensorflow } from './tensorflow/load.js';
import { bindCommand, findPackage, type TensorflowName } from './tensorflow/packages.js';
import { tryPackage, type Trial } from './tensorflow/trial.js';

/** A batch's sums are cut into 16 parts, and idle threads spin: more than this gains little. */
const MOST_DEFAULT_THREADS = 8;
const GPU = 'tfjs-node-gpu';
/** Without CUDA's libraries, tfjs-node-gpu loads all the same and computes on the CPU. */
const NO_GPU = 'it finds no GPU';

/** By the package's main file. */
const trials = new Map<string, Trial>();

async function useTensorflow(name: TensorflowName, threads: number | undefined): Promise<NodeBackend> {
  const file = findPackage(name);
  if (!file) {
    throw new InputError(
      `--backend ${name} is not installed. Run "${bindCommand(name)}" or "npm install @tensorflow/${name}", or use builtin.`,
    );
  }
  try {
    return await loadTensorflow(name, file, threads);
  } catch (error) {
    throw new InputError(
      `@tensorflow/${name} is installed but does not load: ${messageOf(error).split('\n')[0]}`,
    );
  }
}

/** Takes the GPU if a training step comes out right on it. Whoever installed its package is told why not. */
async function tookGpu(threads: number | undefined, onProgress: OnProgress): Promise<boolean> {
  const file = findPackage(GPU);
  if (!file) return false;
  const trial = trials.get(file) ?? (await tryPackage(GPU, file));
  trials.set(file, trial);
  let fault = 'fault' in trial ? trial.fault : trial.onGpu ? undefined : NO_GPU;
  fault ??= await loadTensorflow(GPU, file, threads).then(() => undefined, messageOf);
  if (fault)
    onProgress({
      type: 'warning',
      message: `${GPU} is installed, but training runs on the built-in backend: ${fault}`,
    });
  return !fault;
}

/**
 * Makes a backend the current one of tfjs, and returns its description. `auto` takes TensorFlow only for a GPU.
 */
export async function selectBackend(
  options: { backend: BackendName | 'auto'; threads?: number },
  onProgress: OnProgress,
): Promise<string> {
  const { backend } = options;
  if (backend === 'auto' && (await tookGpu(options.threads, onProgress))) return GPU;
  if (backend === GPU || backend === 'tfjs-node') {
    const { isUsingGpuDevice } = await useTensorflow(backend, options.threads);
    if (backend === GPU && !isUsingGpuDevice)
      onProgress({ type: 'warning', message: `${GPU} computes on the CPU: ${NO_GPU}.` });
    return backend;
  }
  const threads = options.threads ?? Math.min(availableParallelism(), MOST_DEFAULT_THREADS);
  return useBuiltin(backend, threads, onProgress);
}

/** Checks a training step on a backend, and returns the backend's description. */
export async function tryBackend(backend: BackendName): Promise<string> {
  const description = await selectBackend({ backend }, ignoreProgress);
  await checkBackend();
  if (backend === GPU && !(tf.backend() as NodeBackend).isUsingGpuDevice) throw new Error(NO_GPU);
  return description;
}
