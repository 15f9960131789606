/** Dense convolution as matrix products over patches. A 1x1 convolution needs no patches. */
import type * as tf from '@tensorflow/tfjs';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';
import { multiply, multiplyOuter } from './matmul.js';
import { convGeometry, withWindow, type Geometry } from './window.js';

function sizesOf(g: Geometry): { m: number; k: number; n: number } {
  const k = g.filterHeight * g.filterWidth * g.inChannels;
  return { m: g.batchSize * g.outHeight * g.outWidth, k, n: g.outChannels };
}

function isPointwise(g: Geometry): boolean {
  const unit = g.filterHeight * g.filterWidth * g.strideHeight * g.strideWidth === 1;
  return unit && g.outHeight === g.inHeight && g.outWidth === g.inWidth;
}

function withPatches(backend: BuiltinBackend, g: Geometry, x: number, use: (patches: number) => void): void {
  if (isPointwise(g)) return use(x);
  const { m, k } = sizesOf(g);
  backend.withScratch(m * k, (patches) => {
    withWindow(backend, g, (window) => {
      backend.pool.run('toPatches', g.batchSize * g.outHeight, g.outWidth * k * VALUE_COST, [
        window,
        x,
        patches,
      ]);
    });
    use(patches);
  });
}

const conv2d: FastKernel<tf.Conv2DAttrs> = (backend, { x, filter }, attrs) => {
  const g = convGeometry(x.shape, filter.shape, attrs, false);
  if (!g) return undefined;
  const { info, address: c } = backend.output(g.outShape);
  const b = backend.addressOf(filter);
  withPatches(backend, g, backend.addressOf(x), (a) => multiply(backend, { a, b, c, ...sizesOf(g) }));
  return info;
};

const filterGradient: FastKernel<tf.Conv2DBackpropFilterAttrs> = (backend, { x, dy }, attrs) => {
  const g = convGeometry(x.shape, attrs.filterShape, attrs, false);
  if (!g) return undefined;
  const { info, address: c } = backend.output(attrs.filterShape);
  const b = backend.addressOf(dy);
  withPatches(backend, g, backend.addressOf(x), (a) => multiplyOuter(backend, { a, b, c, ...sizesOf(g) }));
  return info;
};

const inputGradient: FastKernel<tf.Conv2DBackpropInputAttrs> = (backend, { dy, filter }, attrs) => {
  const g = convGeometry(attrs.inputShape, filter.shape, attrs, false);
  if (!g) return undefined;
  const { info, address: dx } = backend.output(g.inShape);
  const { m, k, n } = sizesOf(g);
  const operands = { a: backend.addressOf(dy), b: backend.addressOf(filter), m, k: n, n: k };
  if (isPointwise(g)) {
    multiply(backend, { ...operands, c: dx }, true);
    return info;
  }
  backend.withScratch(m * k, (patches) => {
    multiply(backend, { ...operands, c: patches }, true);
    withWindow(backend, g, (window) => {
      backend.pool.run('fromPatches', g.batchSize, (m / g.batchSize) * k * VALUE_COST, [window, patches, dx]);
    });
  });
  return info;
};

export const CONVOLUTION_KERNELS: FastKernels = {
  Conv2D: conv2d,
  Conv2DBackpropFilter: filterGradient,
  Conv2DBackpropInput: inputGradient,
};
