/** Dense convolution as matrix products over patches, which are read in place rather than copied out. */
import type * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { copyBox, view } from './copy.js';
import type { FastKernel, FastKernels } from './kernel.js';
import { multiply, multiplyOuter, transposedLayout, type Product } from './matmul.js';
import { convGeometry, withWindow, type Geometry } from './window.js';

function sizesOf(g: Geometry): { m: number; k: number; n: number } {
  const k = g.filterHeight * g.filterWidth * g.inChannels;
  return { m: g.batchSize * g.outHeight * g.outWidth, k, n: g.outChannels };
}

function isPointwise(g: Geometry): boolean {
  const unit = g.filterHeight * g.filterWidth * g.strideHeight * g.strideWidth === 1;
  return unit && g.outHeight === g.inHeight && g.outWidth === g.inWidth;
}

/** Lends the images with their padding written out, and the geometry that they then have. */
function withPadding(
  backend: BuiltinBackend,
  g: Geometry,
  x: number,
  use: (images: number, g: Geometry) => void,
): void {
  const { top, bottom, left, right } = g.padInfo;
  if (top + bottom + left + right === 0) return use(x, g);
  const [inHeight, inWidth] = [g.inHeight + top + bottom, g.inWidth + left + right];
  const shape = [g.batchSize, inHeight, inWidth, g.inChannels];
  backend.withScratch(product(shape), (images) => {
    backend.run('fill', product(shape), VALUE_COST / 4, images, 0);
    copyBox(backend, g.inShape, view(x, g.inShape), view(images, shape, [0, top, left]));
    use(images, { ...g, inHeight, inWidth, padInfo: { ...g.padInfo, top: 0, left: 0 } });
  });
}

function withPatches(
  backend: BuiltinBackend,
  given: Geometry,
  x: number,
  use: (rows: Pick<Product, 'a' | 'patches'>) => void,
): void {
  if (isPointwise(given)) return use({ a: x });
  withPadding(backend, given, x, (a, g) =>
    backend.withScratch(sizesOf(g).m, (starts) => {
      withWindow(backend, g, (window) => {
        backend.run('patchStarts', g.batchSize * g.outHeight, g.outWidth * VALUE_COST, window, starts);
      });
      use({ a, patches: { starts, run: g.filterWidth * g.inChannels, runStep: g.inWidth * g.inChannels } });
    }),
  );
}

const conv2d: FastKernel<tf.Conv2DAttrs> = (backend, { x, filter }, attrs) => {
  const g = convGeometry(x.shape, filter.shape, attrs, false);
  if (!g) return undefined;
  const { info, address: c } = backend.output(g.outShape);
  const b = backend.addressOf(filter);
  withPatches(backend, g, backend.addressOf(x), (rows) =>
    multiply(backend, { ...rows, b, c, ...sizesOf(g) }),
  );
  return info;
};

const filterGradient: FastKernel<tf.Conv2DBackpropFilterAttrs> = (backend, { x, dy }, attrs) => {
  const g = convGeometry(x.shape, attrs.filterShape, attrs, false);
  if (!g) return undefined;
  const { info, address: c } = backend.output(attrs.filterShape);
  const b = backend.addressOf(dy);
  withPatches(backend, g, backend.addressOf(x), (rows) =>
    multiplyOuter(backend, { ...rows, b, c, ...sizesOf(g) }),
  );
  return info;
};

/** At stride 1, the input's gradient is itself a convolution: of dy, with the filter flipped. */
function reverseOf(g: Geometry): Geometry | undefined {
  const { top, bottom, left, right } = g.padInfo;
  const rows = [top, bottom].map((pad) => g.filterHeight - 1 - pad);
  const columns = [left, right].map((pad) => g.filterWidth - 1 - pad);
  if (g.strideHeight * g.strideWidth > 1 || Math.min(...rows, ...columns) < 0) return undefined;
  const filter = [g.filterHeight, g.filterWidth, g.outChannels, g.inChannels];
  const pad = [[0, 0], rows, columns, [0, 0]] as tf.backend_util.ExplicitPadding;
  return convGeometry(g.outShape, filter, { strides: 1, pad }, false);
}

const inputGradient: FastKernel<tf.Conv2DBackpropInputAttrs> = (backend, { dy, filter }, attrs) => {
  const g = convGeometry(attrs.inputShape, filter.shape, attrs, false);
  if (!g) return undefined;
  const { info, address: dx } = backend.output(g.inShape);
  const { m, k, n } = sizesOf(g);
  const operands = { a: backend.addressOf(dy), b: backend.addressOf(filter), m, k: n, n: k };
  if (isPointwise(g)) {
    multiply(backend, { ...operands, c: dx }, transposedLayout(n));
    return info;
  }
  const reverse = reverseOf(g);
  if (reverse) {
    // The taps are read in reverse order, with their inputs and outputs swapped.
    const tapSize = g.inChannels * n;
    const b = operands.b + 4 * (k * n - tapSize);
    withPatches(backend, reverse, operands.a, (rows) =>
      multiply(backend, { ...rows, b, c: dx, ...sizesOf(reverse) }, [1, n, n, -tapSize]),
    );
    return info;
  }
  backend.withScratch(m * k, (patches) => {
    multiply(backend, { ...operands, c: patches }, transposedLayout(n));
    withWindow(backend, g, (window) => {
      backend.run('fromPatches', g.batchSize, (m / g.batchSize) * k * VALUE_COST, window, patches, dx);
    });
  });
  return info;
};

export const CONVOLUTION_KERNELS: FastKernels = {
  Conv2D: conv2d,
  Conv2DBackpropFilter: filterGradient,
  Conv2DBackpropInput: inputGradient,
};
