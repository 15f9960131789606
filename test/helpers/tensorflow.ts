/** A stand-in for tfjs-node: tfjs's JavaScript kernels, cut down to those that it has and to their limits. */
import { readFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { MathBackendCPU } from '@tensorflow/tfjs-backend-cpu';

export const TENSORFLOW = 'tensorflow';
export const kernelsUsed = new Set<string>();

const ITS_KERNELS = JSON.parse(readFileSync(new URL('tfjs-node-kernels.json', import.meta.url), 'utf8'));

function enforceLimits(name, attrs) {
  const needsNamedPadding = /Backprop|Pool/.test(name);
  if (needsNamedPadding && attrs.pad !== 'same' && attrs.pad !== 'valid') {
    throw new Error(`${name} takes only 'same' and 'valid' padding`);
  }
  if (/Depthwise|Backprop/.test(name) && [attrs.dilations ?? 1].flat().some((rate) => rate !== 1)) {
    throw new Error(`${name} takes no dilation`);
  }
  if (/Depthwise/.test(name) && new Set([attrs.strides].flat()).size > 1) {
    throw new Error(`${name} takes only equal strides`);
  }
  // It runs only in inference mode, which a kernel cannot tell from outside.
  if (name === 'FusedBatchNorm') throw new Error('FusedBatchNorm cannot train');
}

export function loadTensorflow() {
  if (tf.findBackendFactory(TENSORFLOW)) return;
  tf.registerBackend(TENSORFLOW, () => Object.assign(new MathBackendCPU(), { firstUse: false }), 0);
  for (const config of tf
    .getKernelsForBackend('cpu')
    .filter(({ kernelName }) => ITS_KERNELS.includes(kernelName))) {
    const kernelFunc = (call) => {
      kernelsUsed.add(config.kernelName);
      enforceLimits(config.kernelName, call.attrs);
      return config.kernelFunc(call);
    };
    tf.registerKernel({ ...config, backendName: TENSORFLOW, kernelFunc });
  }
}
