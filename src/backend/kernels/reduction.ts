import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** Each run of neighbouring axes makes the tensor [outer, length, inner], and is one pass. `axes` ascend. */
function reduce(
  backend: BuiltinBackend,
  x: number,
  shape: number[],
  axes: number[],
  out: number,
  factor: number,
): void {
  const gap = axes.findIndex((axis, index) => axis !== axes[0] + index);
  const [first, end] = [axes[0], axes[0] + (gap < 0 ? axes.length : gap)];
  const parts = [shape.slice(0, first), shape.slice(first, end), shape.slice(end)];
  const [outer, length, inner] = parts.map(product);
  const pass = (to: number, scale: number): void => {
    if (inner === 1) return backend.run('sumRows', outer, length * VALUE_COST, x, to, length, scale);
    const items = outer * Math.ceil(inner / 4);
    backend.run('sumColumns', items, 4 * length * VALUE_COST, x, to, length, inner, scale);
  };
  if (gap < 0) return pass(out, factor);
  backend.withScratch(outer * inner, (partial) => {
    pass(partial, 1);
    reduce(backend, partial, [...shape].fill(1, first, end), axes.slice(gap), out, factor);
  });
}

function reduction(average: boolean): FastKernel<tf.SumAttrs> {
  return (backend, { x }, { axis, keepDims }) => {
    const axes = tf.util.parseAxisParam(axis, x.shape).toSorted((a, b) => a - b);
    if (axes.length === 0) return undefined;
    const shape = x.shape.flatMap((size, index) => (axes.includes(index) ? (keepDims ? 1 : []) : size));
    const { info, address } = backend.output(shape);
    const factor = average ? product(shape) / product(x.shape) : 1;
    reduce(backend, backend.addressOf(x), x.shape, axes, address, factor);
    return info;
  };
}

export const REDUCTION_KERNELS: FastKernels = { Sum: reduction(false), Mean: reduction(true) };
