import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { ENGINES } from '../engine.js';
import { Binding, type NodeBackend } from './binding.js';
import { widenBroadcasting } from './broadcasting.js';
import { TensorflowEngine } from './engine.js';
import { CUDA_DATA, SHARED_TFJS, type TensorflowName } from './packages.js';

/** What both packages call their backend in tfjs. */
export const TENSORFLOW = 'tensorflow';

function requirePackage(file: string, threads: number | undefined): void {
  const require = createRequire(import.meta.url);
  // tfjs-node calls two functions that Node 23 removed.
  const util = require('node:util') as Record<string, unknown>;
  util.isNullOrUndefined ??= (value: unknown) => value === null || value === undefined;
  util.isArray ??= Array.isArray;
  // Newer GPUs round products to 10 bits by default, and the export would then fail its check.
  process.env.NVIDIA_TF32_OVERRIDE ??= '0';
  // TensorFlow would otherwise take all of a GPU's memory, which a target on the same GPU needs too.
  process.env.TF_FORCE_GPU_ALLOW_GROWTH ??= 'true';
  process.env.TF_CPP_MIN_LOG_LEVEL ??= '1';
  // TensorFlow turns oneDNN's kernels on only for some makes of processor.
  if (process.arch === 'x64') process.env.TF_ENABLE_ONEDNN_OPTS ??= '1';
  // Some kernels are compiled as they run, and need the library's libdevice.
  const cuda = join(require.resolve(file), '../..', CUDA_DATA);
  if (existsSync(cuda)) process.env.XLA_FLAGS ??= `--xla_gpu_cuda_data_dir="${cuda}"`;
  if (threads) process.env.TF_NUM_INTRAOP_THREADS = String(threads);
  Object.assign(globalThis, { [Symbol.for(SHARED_TFJS)]: require('@tensorflow/tfjs') as unknown });
  require(file);
}

/**
 * Makes the package whose main file is `file` the current backend. A process holds one libtensorflow, with the threads
 * of its first call, so one that the program has loaded itself is used as it is.
 */
export async function loadTensorflow(
  name: TensorflowName,
  file: string,
  threads?: number,
): Promise<NodeBackend> {
  if (!tf.findBackendFactory(TENSORFLOW)) requirePackage(file, threads);
  if (!(await tf.setBackend(TENSORFLOW))) throw new Error('its backend did not start');
  const backend = tf.backend() as NodeBackend;
  if (backend.isGPUPackage !== (name === 'tfjs-node-gpu'))
    throw new Error('this process has loaded the other of tfjs-node and tfjs-node-gpu');
  if (!ENGINES.has(TENSORFLOW)) {
    const binding = new Binding(backend);
    widenBroadcasting(binding, TENSORFLOW);
    ENGINES.set(TENSORFLOW, new TensorflowEngine(binding));
  }
  return backend;
}
