import * as tf from '@tensorflow/tfjs';
import type { OnProgress } from '../../support/progress.js';
import { broadcastTo } from '../broadcast.js';
import { ENGINES } from '../engine.js';
import { CONVOLUTION_KERNELS } from '../kernels/convolution.js';
import { COPY_KERNELS } from '../kernels/copy.js';
import { ELEMENTWISE_KERNELS } from '../kernels/elementwise.js';
import type { FastKernel, FastKernels } from '../kernels/kernel.js';
import { MATMUL_KERNELS } from '../kernels/matmul.js';
import { POOLING_KERNELS } from '../kernels/window.js';
import { REDUCTION_KERNELS } from '../kernels/reduction.js';
import { ROW_KERNELS } from '../kernels/rows.js';
import { BuiltinBackend, type BuiltinOptions } from './backend.js';
import { BuiltinEngine } from './engine.js';
import { chooseTier } from './tiers.js';

export const FAST_KERNELS: FastKernels = {
  ...CONVOLUTION_KERNELS,
  ...COPY_KERNELS,
  ...ELEMENTWISE_KERNELS,
  ...MATMUL_KERNELS,
  ...POOLING_KERNELS,
  ...REDUCTION_KERNELS,
  ...ROW_KERNELS,
};

/** The CPU kernels that touch no values, and so need not wait for them. */
const VIEWS = ['Identity', 'Reshape'];

function isPlainFloat(input: tf.TensorInfo | undefined): boolean {
  return input?.dtype === 'float32' && !input.shape.includes(0);
}

/** The same values as tfjs's own gradient, which multiplies by a tensor of ones that it fills in JavaScript. */
function spreadingGradient(kernelName: 'Sum' | 'Mean'): tf.GradConfig {
  const gradFunc: tf.GradConfig['gradFunc'] = (gradient, [{ shape, size }], { axis }) => {
    const [dy, axes] = [gradient as tf.Tensor, tf.util.parseAxisParam(axis as number[], shape)];
    const kept = tf.reshape(
      dy,
      shape.map((length, index) => (axes.includes(index) ? 1 : length)),
    );
    return { x: () => broadcastTo(kernelName === 'Mean' ? tf.div(kept, size / dy.size) : kept, shape) };
  };
  return { kernelName, inputsToSave: ['x'], gradFunc };
}

/** Registers a built-in backend under `name`, unless that is done already. */
export async function registerBuiltin(name: string, options: BuiltinOptions): Promise<void> {
  if (tf.findBackendFactory(name)) return;
  const backend = new BuiltinBackend(options);
  // The lowest priority: a program that also uses tfjs itself keeps its own default.
  tf.registerBackend(name, () => backend, 0);
  for (const config of tf.getKernelsForBackend('cpu')) {
    const fast = FAST_KERNELS[config.kernelName] as FastKernel | undefined;
    const kernelFunc: tf.KernelFunc = (call) => {
      const inputs = call.inputs as Record<string, tf.TensorInfo>;
      const result =
        fast && Object.values(inputs).every(isPlainFloat) && fast(backend, inputs, call.attrs as never);
      if (result) return result;
      backend.pool.finish();
      return config.kernelFunc(call);
    };
    const isView = VIEWS.includes(config.kernelName);
    tf.registerKernel({ ...config, backendName: name, kernelFunc: isView ? config.kernelFunc : kernelFunc });
  }
  for (const kernelName of ['Sum', 'Mean'] as const) tf.registerGradient(spreadingGradient(kernelName));
  ENGINES.set(name, new BuiltinEngine(backend));
  await backend.pool.start();
}

/** Makes the built-in backend the current one, on the tier named or else the faster, and returns its description. */
export async function useBuiltin(wanted: string, threads: number, onProgress: OnProgress): Promise<string> {
  const { description, open } = await chooseTier(wanted, onProgress);
  const name = `trimtab, ${description}, ${threads}`;
  if (!tf.findBackendFactory(name)) await registerBuiltin(name, { tier: open(), threads });
  await tf.setBackend(name);
  return `builtin (${description}, ${threads} ${threads === 1 ? 'thread' : 'threads'})`;
}
