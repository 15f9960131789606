import type * as tf from '@tensorflow/tfjs';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { roundUp, type FastKernel, type FastKernels } from './kernel.js';
import { MOST_PARTS } from './matmul.js';
import { convGeometry, withWindow, type Geometry, type WindowAttrs } from './window.js';

/** The channels that `correlate` in `assembly/depthwise.ts` takes at a time. */
const CHANNEL_TILE = 24;

function geometry(input: number[], filter: number[], attrs: WindowAttrs): Geometry | undefined {
  return filter[3] === 1 ? convGeometry(input, filter, attrs, true) : undefined;
}

function imageCost(g: Geometry): number {
  return 2 * g.outHeight * g.outWidth * g.filterHeight * g.filterWidth * g.inChannels;
}

/** The forward pass and the input's gradient both gather a row of 4 images at a time. */
function gather(
  backend: BuiltinBackend,
  kernel: 'depthwise' | 'depthwiseInputGradient',
  g: Geometry,
  operands: tf.TensorInfo[],
): tf.TensorInfo {
  const { info, address } = backend.output(kernel === 'depthwise' ? g.outShape : g.inShape);
  const rows = info.shape[1];
  withWindow(backend, g, (window) => {
    const args = [window, ...operands.map((operand) => backend.addressOf(operand)), address];
    backend.pool.run(kernel, Math.ceil(g.batchSize / 4) * rows, (4 * imageCost(g)) / rows, args);
  });
  return info;
}

const depthwise: FastKernel<tf.DepthwiseConv2dNativeAttrs> = (backend, { x, filter }, attrs) => {
  const g = geometry(x.shape, filter.shape, attrs);
  return g && gather(backend, 'depthwise', g, [x, filter]);
};

const inputGradient: FastKernel<tf.DepthwiseConv2dNativeBackpropInputAttrs> = (backend, inputs, attrs) => {
  const g = geometry(attrs.inputShape, inputs.filter.shape, attrs);
  return g && gather(backend, 'depthwiseInputGradient', g, [inputs.dy, inputs.filter]);
};

const filterGradient: FastKernel<tf.DepthwiseConv2dNativeBackpropFilterAttrs> = (
  backend,
  { x, dy },
  attrs,
) => {
  const g = geometry(x.shape, attrs.filterShape, attrs);
  if (!g) return undefined;
  const { info, address } = backend.output(attrs.filterShape);
  const partImages = Math.ceil(g.batchSize / MOST_PARTS);
  const count = Math.ceil(g.batchSize / partImages);
  const taps = g.filterHeight * g.filterWidth;
  const padded = roundUp(g.inChannels, CHANNEL_TILE);
  backend.withScratch(count * taps * padded, (parts) => {
    withWindow(backend, g, (window) => {
      const args = [window, backend.addressOf(x), backend.addressOf(dy), parts, partImages, padded];
      backend.pool.run('depthwiseFilterGradient', count, partImages * imageCost(g), args);
    });
    const args = [parts, address, count, taps * padded, padded, g.inChannels];
    backend.pool.run('sumParts', taps, count * padded * VALUE_COST, args);
  });
  return info;
};

export const DEPTHWISE_KERNELS: FastKernels = {
  DepthwiseConv2dNative: depthwise,
  DepthwiseConv2dNativeBackpropInput: inputGradient,
  DepthwiseConv2dNativeBackpropFilter: filterGradient,
};
