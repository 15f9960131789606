import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** A sum times this factor, or a maximum. */
type Rule = number | 'max';

/** Each run of neighbouring axes makes the tensor [outer, length, inner], and is one pass. `axes` ascend. */
function reduce(
  backend: BuiltinBackend,
  x: number,
  shape: number[],
  axes: number[],
  out: number,
  rule: Rule,
): void {
  const gap = axes.findIndex((axis, index) => axis !== axes[0] + index);
  const [first, end] = [axes[0], axes[0] + (gap < 0 ? axes.length : gap)];
  const parts = [shape.slice(0, first), shape.slice(first, end), shape.slice(end)];
  const [outer, length, inner] = parts.map(product);
  const pass = (to: number, by: Rule): void => {
    const cost = length * VALUE_COST;
    if (by === 'max')
      backend.run(
        'maxAlong',
        outer * Math.ceil(inner / 16),
        Math.min(inner, 16) * cost,
        x,
        to,
        length,
        inner,
      );
    else if (inner === 1) backend.run('sumRows', outer, cost, x, to, length, by);
    else backend.run('sumColumns', outer * Math.ceil(inner / 16), 16 * cost, x, to, length, inner, by);
  };
  if (gap < 0) return pass(out, rule);
  backend.withScratch(outer * inner, (partial) => {
    pass(partial, rule === 'max' ? rule : 1);
    reduce(backend, partial, [...shape].fill(1, first, end), axes.slice(gap), out, rule);
  });
}

function reduction(ruleFor: (count: number) => Rule): FastKernel<tf.SumAttrs & Partial<tf.MaxAttrs>> {
  return (backend, { x }, { reductionIndices, axis = reductionIndices, keepDims }) => {
    const axes = tf.util.parseAxisParam(axis!, x.shape).toSorted((a, b) => a - b);
    if (axes.length === 0) return undefined;
    const shape = x.shape.flatMap((size, index) => (axes.includes(index) ? (keepDims ? 1 : []) : size));
    const { info, address } = backend.output(shape);
    reduce(backend, backend.addressOf(x), x.shape, axes, address, ruleFor(product(x.shape) / product(shape)));
    return info;
  };
}

export const REDUCTION_KERNELS: FastKernels = {
  Max: reduction(() => 'max'),
  Mean: reduction((count) => 1 / count),
  Sum: reduction(() => 1),
};
