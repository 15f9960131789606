import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** Covers axes that are neighbours, which makes the tensor [outer, length, inner]. */
function reduction(average: boolean): FastKernel<tf.SumAttrs> {
  return (backend, { x }, { axis, keepDims }) => {
    const axes = tf.util.parseAxisParam(axis, x.shape).toSorted((a, b) => a - b);
    const [first, end] = [axes[0], axes[0] + axes.length];
    if (axes.at(-1) !== end - 1) return undefined;
    const [before, reduced, after] = [x.shape.slice(0, first), x.shape.slice(first, end), x.shape.slice(end)];
    const [outer, length, inner] = [before, reduced, after].map(product);
    const { info, address } = backend.output([...before, ...(keepDims ? reduced.fill(1) : []), ...after]);
    const args = [backend.addressOf(x), address, length];
    const factor = average ? 1 / length : 1;
    if (inner === 1) backend.pool.run('sumRows', outer, length * VALUE_COST, [...args, factor]);
    else
      backend.pool.run('sumColumns', outer * Math.ceil(inner / 4), 4 * length * VALUE_COST, [
        ...args,
        inner,
        factor,
      ]);
    return info;
  };
}

export const REDUCTION_KERNELS: FastKernels = { Sum: reduction(false), Mean: reduction(true) };
