/** Arithmetic on shapes, and the checks that shape rules share. */
import { product, range } from '../../support/numbers.js';

/** At a batch of 1, and at the sizes that free dimensions were given when the model was read. */
export type Shape = readonly number[];

export function formatShape(shape: Shape): string {
  return shape.join('x');
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}

export function expectShape(what: string, found: Shape, expected: Shape): void {
  if (sameShape(found, expected)) return;
  throw new Error(`expected ${what} of shape ${formatShape(expected)}, found ${formatShape(found)}`);
}

export function expectRank(what: string, shape: Shape, ...ranks: number[]): void {
  if (ranks.includes(shape.length)) return;
  throw new Error(`expected ${what} of rank ${ranks.join(' or ')}, found shape ${formatShape(shape)}`);
}

export function expectAxis(x: Shape, axis: number): void {
  if (axis >= x.length) throw new Error(`it cannot work along axis ${axis} of ${formatShape(x)}`);
}

/** Checks an input against attributes that hold one entry for each spatial axis, and against pads. */
export function expectSpatial(x: Shape, lists: Shape[], pads?: Shape): void {
  expectRank('an input', x, 3, 4);
  for (const axes of [...lists.map((list) => list.length), ...(pads ? [pads.length / 2] : [])]) {
    expectRank('an input', x, 2 + axes);
  }
}

/** With axes of size 1 in front, as broadcasting aligns it. */
export function atRank(shape: Shape, rank: number): number[] {
  return [...range(rank - shape.length).fill(1), ...shape];
}

export function broadcast(shapes: Shape[]): Shape {
  const rank = Math.max(...shapes.map(({ length }) => length));
  return shapes.reduce<Shape>(
    (result, shape) => {
      const own = atRank(shape, rank);
      if (own.some((size, axis) => size !== 1 && result[axis] !== 1 && size !== result[axis]))
        expectShape('a second input', shape, result);
      return own.map((size, axis) => (size === 1 ? result[axis] : size));
    },
    atRank([], rank),
  );
}

export interface Window {
  kernel_shape: Shape;
  strides: Shape;
  pads: Shape;
  ceil_mode?: 1;
}

/** The extent left after sliding a window over `x`. */
export function slide(x: Shape, { kernel_shape, strides, pads, ceil_mode }: Window): number[] {
  expectSpatial(x, [kernel_shape, strides], pads);
  return kernel_shape.map((window, axis) => {
    const reach = x[2 + axis] + pads[axis];
    const steps = (reach + pads[kernel_shape.length + axis] - window) / strides[axis];
    // Rounding up adds no window that would start beyond the input.
    const last = ceil_mode ? Math.min(Math.ceil(steps), Math.ceil(reach / strides[axis]) - 1) : steps;
    if (last < 0) throw new Error(`its ${formatShape(kernel_shape)} window is larger than ${formatShape(x)}`);
    return Math.floor(last) + 1;
  });
}

/** In `target`, 0 copies a size of `x`, and -1 takes the rest. */
export function reshaped(x: Shape, target: Shape): Shape {
  const sizes = target.map((size, axis) => (size === 0 ? x[axis] : size));
  const shape = sizes.map((size) => (size === -1 ? product(x) / -product(sizes) : size));
  const isWhole = shape.every((size) => Number.isInteger(size) && size > 0);
  if (isWhole && product(shape) === product(x)) return shape;
  throw new Error(`it cannot give ${formatShape(x)} the shape [${target.join(', ')}]`);
}

/** The shortest runs of axes that hold the same elements before and after a reshape. */
export function segmentsOf(before: Shape, after: Shape): { from: number[]; to: number[] }[] {
  const segments: { from: number[]; to: number[] }[] = [];
  let [i, j] = [0, 0];
  while (i < before.length && j < after.length) {
    const [from, to] = [[i], [j]];
    for (let [a, b] = [before[i++], after[j++]]; a !== b;) {
      if (a < b) a *= before[(from.push(i), i++)];
      else b *= after[(to.push(j), j++)];
    }
    segments.push({ from, to });
  }
  // What is left has the size 1.
  if (segments.length === 0) segments.push({ from: [], to: [] });
  segments.at(-1)!.from.push(...range(before.length).slice(i));
  segments.at(-1)!.to.push(...range(after.length).slice(j));
  return segments;
}
