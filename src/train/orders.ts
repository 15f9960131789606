/** In which order a tensor holds the axes of its value, and the orders that an op can ask for. */
import * as tf from '@tensorflow/tfjs';
import type { Shape } from '../graph/ir.js';
import { product, range } from '../support/numbers.js';
import { inverse } from './layout.js';

/** For each axis of a tensor, the axis of the value that it holds. */
export type Order = number[];

export interface Operand {
  order: Order;
  shape: Shape;
  isStored: boolean;
}

export interface Layout {
  /** By operand. One without an order is taken as it is, as weights are. A longer order adds axes in front. */
  takes: (Order | undefined)[];
  gives: Order;
}

export function withLast(order: Order, axis: number): Order {
  return [...order.filter((each) => each !== axis), axis];
}

export const alike = (order: Order): Layout => ({ takes: [order], gives: order });
export const channelsLast = ([x]: Operand[]): Layout => alike(withLast(range(x.shape.length), 1));
export const asItComes = ([x]: Operand[]): Layout => alike(x.order);
export const axisLast = ([x]: Operand[], { axis = 1 }: { axis?: number }): Layout =>
  alike(withLast(x.order, axis));
export const plain = (operands: Operand[], _: unknown, output: Shape): Layout => ({
  takes: operands.map(({ shape }) => range(shape.length)),
  gives: range(output.length),
});

/** All operands take the order of the largest computed one. */
export function likeLargest(operands: Operand[], _: unknown, output: Shape): Layout {
  const full = operands.filter(({ shape, isStored }) => shape.length === output.length && !isStored);
  const gives =
    full.toSorted((a, b) => product(b.shape) - product(a.shape)).at(0)?.order ?? range(output.length);
  return { takes: operands.map(() => gives), gives };
}

/** The shape of the value that a tensor holds. */
export function shapeIn(x: tf.Tensor, order: Order): number[] {
  return inverse(order).map((place) => x.shape[place]);
}

/** A transpose at the least rank: axes of size 1 do not count, and those that stay neighbours move as one. */
export function permuted(x: tf.Tensor, axes: number[]): tf.Tensor {
  const shape = axes.map((axis) => x.shape[axis]);
  const long = axes.filter((axis) => x.shape[axis] > 1);
  const sorted = long.toSorted();
  const runs: number[][] = [];
  long.forEach((axis, at) => {
    if (at > 0 && sorted[sorted.indexOf(axis) - 1] === long[at - 1]) runs.at(-1)!.push(axis);
    else runs.push([axis]);
  });
  if (runs.length <= 1) return shape.every((size, axis) => size === x.shape[axis]) ? x : tf.reshape(x, shape);
  const before = runs.toSorted(([a], [b]) => a - b);
  const merged = tf.reshape(
    x,
    before.map((run) => product(run.map((axis) => x.shape[axis]))),
  );
  return tf.reshape(
    tf.transpose(
      merged,
      runs.map((run) => before.indexOf(run)),
    ),
    shape,
  );
}
