import * as tf from '@tensorflow/tfjs';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { KernelName } from '../builtin/job.js';
import { differentiable } from '../differentiable.js';
import { broadcastStrides, mergedAxes } from './copy.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** In the order of `Binary` in `assembly/elementwise.ts`. */
const BINARY_KERNELS = ['Add', 'Sub', 'Multiply', 'RealDiv'];
/** Long rows are cut into pieces of this many values, so that threads can share them. */
const PIECE = 4096;

function binary(op: number): FastKernel {
  return (backend, { a, b }) => {
    const shape = tf.backend_util.assertAndGetBroadcastShape(a.shape, b.shape);
    const axes = mergedAxes(
      shape,
      [a, b].map((x) => broadcastStrides(x.shape, shape)),
    );
    if (axes.length > 3) return undefined;
    while (axes.length < 3) axes.unshift({ size: 1, strides: [0, 0] });
    const [outer, middle, inner] = axes;
    const { info, address } = backend.output(shape);
    const operands = [a, b].flatMap((x, i) => [x, ...axes.map(({ strides }) => strides[i])]);
    const items = outer.size * middle.size * Math.ceil(inner.size / PIECE);
    const args = [op, address, middle.size, inner.size, PIECE, ...operands];
    backend.run('binary', items, Math.min(inner.size, PIECE) * VALUE_COST, ...args);
    return info;
  };
}

/** A function of each value by itself. The kernel of its gradient reads x and dy. */
export function pointwise(
  backend: BuiltinBackend,
  kernel: 'clip' | 'activate',
  x: tf.Tensor,
  settings: readonly number[],
): tf.Tensor {
  const run = (name: KernelName, ...operands: tf.Tensor[]): tf.Tensor => {
    const out = backend.tensor(x.shape);
    backend.run(name, x.size, kernel === 'clip' ? VALUE_COST : 2 * VALUE_COST, ...operands, out, ...settings);
    return out;
  };
  return differentiable([x], () => ({
    value: run(kernel, x),
    saved: [x],
    gradients: (dy, [input]) => [() => run(`${kernel}Gradient`, input, dy)],
  }));
}

export const ELEMENTWISE_KERNELS: FastKernels = Object.fromEntries(
  BINARY_KERNELS.map((name, op) => [name, binary(op)]),
);
