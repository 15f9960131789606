import type * as tf from '@tensorflow/tfjs';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { roundUp, type FastKernel, type FastKernels } from './kernel.js';
import { MOST_PARTS } from './matmul.js';
import { convGeometry, withWindow, type Geometry, type WindowAttrs } from './window.js';

/** The tile of `assembly/depthwise.ts`. */
const [TILE_IMAGES, TILE_CHANNELS] = [3, 8];

function geometry(input: number[], filter: number[], attrs: WindowAttrs): Geometry | undefined {
  return filter[3] === 1 ? convGeometry(input, filter, attrs, true) : undefined;
}

function groupCost(g: Geometry): number {
  return 2 * TILE_IMAGES * g.outHeight * g.outWidth * g.filterHeight * g.filterWidth * g.inChannels;
}

/** Lends the window and its tables of taps. The steps, down and across, count values. No window is wider than the source. */
function withTaps(
  backend: BuiltinBackend,
  g: Geometry,
  { sourceWidth, filterSteps }: { sourceWidth: number; filterSteps: number[] },
  use: (window: number, tables: number) => void,
): void {
  const columns = Math.min(g.filterWidth, sourceWidth);
  const steps = [sourceWidth * g.inChannels, ...filterSteps].map((step) => 4 * step);
  backend.withScratch(g.filterHeight * columns * (columns + 1), (tables) =>
    withWindow(backend, g, (window) => {
      backend.run('tapTables', columns, g.filterHeight * columns, window, tables, ...steps);
      use(window, tables);
    }),
  );
}

/** The forward pass and the input's gradient both gather a row of some images at a time. */
function gather(
  backend: BuiltinBackend,
  kernel: 'depthwise' | 'depthwiseInputGradient',
  g: Geometry,
  [source, filter]: tf.TensorInfo[],
): tf.TensorInfo {
  const isForward = kernel === 'depthwise';
  const { info, address } = backend.output(isForward ? g.outShape : g.inShape);
  const rows = info.shape[1];
  const [down, right] = isForward ? [1, 1] : [-g.strideHeight, -g.strideWidth];
  const filterSteps = [down * g.filterWidth * g.inChannels, right * g.inChannels];
  withTaps(backend, g, { sourceWidth: source.shape[2], filterSteps }, (window, tables) => {
    const args = [window, tables, source, filter, address];
    backend.run(kernel, Math.ceil(g.batchSize / TILE_IMAGES) * rows, groupCost(g) / rows, ...args);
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

const filterGradient: FastKernel<tf.DepthwiseConv2dNativeBackpropFilterAttrs> = (backend, inputs, attrs) => {
  const { x, dy } = inputs;
  const g = geometry(x.shape, attrs.filterShape, attrs);
  if (!g) return undefined;
  const { info, address } = backend.output(attrs.filterShape);
  const rows = Math.ceil(g.batchSize / TILE_IMAGES) * g.outHeight;
  const partRows = Math.ceil(rows / MOST_PARTS);
  const count = Math.ceil(rows / partRows);
  const taps = g.filterHeight * g.filterWidth;
  const padded = roundUp(g.inChannels, TILE_CHANNELS);
  backend.withScratch(count * taps * padded, (parts) => {
    const layout = { sourceWidth: g.inWidth, filterSteps: [g.filterWidth * padded, padded] };
    withTaps(backend, g, layout, (window, tables) => {
      const args = [window, tables, x, dy, parts, partRows, padded];
      backend.run('depthwiseFilterGradient', count, (partRows * groupCost(g)) / g.outHeight, ...args);
    });
    const args = [parts, address, count, taps * padded, padded, g.inChannels];
    backend.run('sumParts', taps, count * padded * VALUE_COST, ...args);
  });
  return info;
};

export const DEPTHWISE_KERNELS: FastKernels = {
  DepthwiseConv2dNative: depthwise,
  DepthwiseConv2dNativeBackpropInput: inputGradient,
  DepthwiseConv2dNativeBackpropFilter: filterGradient,
};
