import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { KernelName } from '../builtin/job.js';
import { CURVES, type Curve } from '../curves.js';
import { differentiable } from '../differentiable.js';
import { broadcastStrides, copied, mergedAxes } from './copy.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** In the order of `Binary` in `kernels/elementwise.c`. */
const BINARY_KERNELS = ['Add', 'Sub', 'Multiply', 'RealDiv', 'Maximum', 'Minimum'] as const;
const BINARY_OPS = [...BINARY_KERNELS, 'exceeds', 'keepTrue', 'keepFalse'] as const;
/** Those of `binary` there. */
const KERNEL_AXES = 3;
/** Long rows are cut into pieces of this many values, so that threads can share them. */
const PIECE = 4096;

export function binary(
  backend: BuiltinBackend,
  op: (typeof BINARY_OPS)[number],
  operands: tf.TensorInfo[],
): tf.TensorInfo {
  const shape = tf.backend_util.assertAndGetBroadcastShape(operands[0].shape, operands[1].shape);
  const strides = operands.map((x) => broadcastStrides(x.shape, shape));
  const axes = mergedAxes(shape, strides);
  if (axes.length > KERNEL_AXES) {
    // The operands are written out in full, which leaves one axis.
    const whole = operands.map((x, i) =>
      copied(backend, shape, { address: backend.addressOf(x), strides: strides[i] }),
    );
    const result = binary(backend, op, whole);
    for (const { dataId } of whole) backend.disposeData(dataId);
    return result;
  }
  while (axes.length < KERNEL_AXES) axes.unshift({ size: 1, strides: [0, 0] });
  const [outer, middle, inner] = axes.map(({ size }) => size);
  const { info, address } = backend.output(shape);
  const layouts = operands.flatMap((x, i) => [x, ...axes.map((axis) => axis.strides[i])]);
  const args = [BINARY_OPS.indexOf(op), address, middle, inner, PIECE, ...layouts];
  backend.run(
    'binary',
    outer * middle * Math.ceil(inner / PIECE),
    Math.min(inner, PIECE) * VALUE_COST,
    ...args,
  );
  return info;
}

/** The number of a curve in `kernels/activation.c`. */
export function numberOf(curve: Curve): number {
  return Object.keys(CURVES).indexOf(curve);
}

function unary(curve: Curve, alpha = 0): FastKernel {
  return (backend, { x }) => {
    const { info, address } = backend.output(x.shape);
    backend.run('activate', product(x.shape), 2 * VALUE_COST, x, address, numberOf(curve), alpha, 0);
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
  const run = (name: KernelName, out: tf.Tensor, ...operands: tf.Tensor[]): tf.Tensor => {
    backend.run(name, x.size, kernel === 'clip' ? VALUE_COST : 2 * VALUE_COST, ...operands, out, ...settings);
    return out;
  };
  return differentiable([x], () => ({
    value: run(kernel, backend.tensor(x.shape), x),
    saved: [x],
    gradients: (dy, [input]) => [() => run(`${kernel}Gradient`, backend.inPlaceOf(dy), input, dy)],
  }));
}

export const ELEMENTWISE_KERNELS: FastKernels = {
  ...Object.fromEntries(
    BINARY_KERNELS.map((name): [string, FastKernel] => [
      name,
      (backend, { a, b }) => binary(backend, name, [a, b]),
    ]),
  ),
  Abs: unary('abs'),
  Exp: unary('exp'),
  Log: unary('log'),
  Neg: unary('neg'),
  Reciprocal: unary('reciprocal'),
  Sqrt: unary('sqrt'),
  Square: unary('power', 2),
};
