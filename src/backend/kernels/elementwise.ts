import * as tf from '@tensorflow/tfjs';
import { product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** In the order of `Binary` in `assembly/elementwise.ts`. */
const BINARY_KERNELS = ['Add', 'Sub', 'Multiply', 'RealDiv'];
/** Long rows are cut into pieces of this many values, so that threads can share them. */
const PIECE = 4096;

interface Axis {
  size: number;
  /** For each operand; 0 where it is broadcast. */
  strides: number[];
}

/** The output's axes, innermost first, with neighbours merged where both operands allow it. */
function mergedAxes(shape: number[], operands: number[][]): Axis[] {
  const axes: Axis[] = [];
  const steps = operands.map(() => 1);
  for (let back = 1; back <= shape.length; back++) {
    const size = shape[shape.length - back];
    if (size === 1) continue;
    const strides = operands.map((operand, i) => (operand.at(-back) === size ? steps[i] : 0));
    strides.forEach((stride, i) => (steps[i] *= stride > 0 ? size : 1));
    const inner = axes.at(-1);
    if (inner?.strides.every((stride, i) => stride * inner.size === strides[i])) inner.size *= size;
    else axes.push({ size, strides });
  }
  return axes;
}

function binary(op: number): FastKernel {
  return (backend, { a, b }) => {
    const shape = tf.backend_util.assertAndGetBroadcastShape(a.shape, b.shape);
    const axes = mergedAxes(shape, [a.shape, b.shape]);
    if (axes.length > 3) return undefined;
    while (axes.length < 3) axes.push({ size: 1, strides: [0, 0] });
    const [inner, middle, outer] = axes;
    const { info, address } = backend.output(shape);
    const operands = [a, b].flatMap((x, i) => [
      backend.addressOf(x),
      ...[outer, middle, inner].map((axis) => axis.strides[i]),
    ]);
    const items = outer.size * middle.size * Math.ceil(inner.size / PIECE);
    const args = [op, address, middle.size, inner.size, PIECE, ...operands];
    backend.pool.run('binary', items, Math.min(inner.size, PIECE) * VALUE_COST, args);
    return info;
  };
}

/** The bounds of an activation: [0, Infinity] is ReLU and [0, 6] is ReLU6. */
export type Bounds = readonly [low: number, high: number];

/** `clip` takes x, and `clipGradient` takes x and dy. */
export function runClip(
  backend: BuiltinBackend,
  kernel: 'clip' | 'clipGradient',
  operands: tf.TensorInfo[],
  bounds: Bounds,
): tf.TensorInfo {
  const { info, address } = backend.output(operands[0].shape);
  const addresses = operands.map((operand) => backend.addressOf(operand));
  backend.pool.run(kernel, product(info.shape), VALUE_COST, [...addresses, address, ...bounds]);
  return info;
}

export const ELEMENTWISE_KERNELS: FastKernels = Object.fromEntries(
  BINARY_KERNELS.map((name, op) => [name, binary(op)]),
);
