/** Pad, slice, split, concat, tile and transpose: each copies boxes between two layouts. */
import * as tf from '@tensorflow/tfjs';
import { argMax, product, range, sum } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** Those of `copyBox` in `kernels/copy.c`. */
const KERNEL_AXES = 4;
/** Merging stops at rows of this many values, so that threads have rows to share. */
const LONGEST_ROW = 4096;

interface View {
  address: number;
  strides: number[];
}

interface Axis {
  size: number;
  /** For each operand. */
  strides: number[];
}

/** A view of a dense tensor, from the element at `corner` on. */
export function view(address: number, shape: number[], corner: number[] = []): View {
  const strides = shape.map((_, axis) => product(shape.slice(axis + 1)));
  return { address: address + 4 * sum(corner.map((index, axis) => index * strides[axis])), strides };
}

/** The strides with which a dense tensor is read as one of the shape `wide`. */
export function broadcastStrides(shape: number[], wide: number[]): number[] {
  const full = [...range(wide.length - shape.length).fill(1), ...shape];
  return view(0, full).strides.map((stride, axis) => (full[axis] === 1 ? 0 : stride));
}

/** The axes of a box, with neighbours merged where the strides of all operands allow it. */
export function mergedAxes(box: number[], operands: number[][], longestRow = Infinity): Axis[] {
  const axes: Axis[] = [];
  for (let axis = box.length - 1; axis >= 0; axis--) {
    const [size, strides, inner] = [box[axis], operands.map((each) => each[axis]), axes.at(0)];
    if (size === 1) continue;
    const adjoins = inner?.strides.every((stride, i) => stride * inner.size === strides[i]);
    if (inner && adjoins && (axes.length > 1 || inner.size * size <= longestRow)) inner.size *= size;
    else axes.unshift({ size, strides });
  }
  return axes;
}

function copyAxes(backend: BuiltinBackend, axes: Axis[], source: number, target: number): void {
  const [from, to] = [0, 1].map((side) => axes.map(({ strides }) => strides[side]));
  const [n0, n1, n2, n3] = axes.map(({ size }) => size);
  const args = [n1, n2, n3, source, ...from, target, ...to.slice(0, -1)];
  if (axes.length === KERNEL_AXES) return backend.run('copyBox', n0 * n1 * n2, n3 * VALUE_COST, ...args);
  const fewest = argMax(axes.slice(0, -1).map(({ size }) => -size));
  for (const i of range(axes[fewest].size))
    copyAxes(backend, axes.toSpliced(fewest, 1), source + 4 * i * from[fewest], target + 4 * i * to[fewest]);
}

export function copyBox(backend: BuiltinBackend, box: number[], source: View, target: View): void {
  const axes = mergedAxes(box, [source.strides, target.strides], LONGEST_ROW);
  // The kernel writes its last axis without gaps.
  if (axes.at(-1)?.strides[1] !== 1) axes.push({ size: 1, strides: [1, 1] });
  while (axes.length < KERNEL_AXES) axes.unshift({ size: 1, strides: [0, 0] });
  copyAxes(backend, axes, source.address, target.address);
}

/** A new tensor that holds a box of `source`. */
export function copied(backend: BuiltinBackend, box: number[], source: View): tf.TensorInfo {
  const { info, address } = backend.output(box);
  copyBox(backend, box, source, view(address, box));
  return info;
}

const pad: FastKernel<tf.PadV2Attrs> = (backend, { x }, { paddings, constantValue }) => {
  const shape = x.shape.map((size, axis) => size + sum(paddings[axis]));
  const info = filled(backend, shape, constantValue);
  const corner = paddings.map(([before]) => before);
  copyBox(
    backend,
    x.shape,
    view(backend.addressOf(x), x.shape),
    view(backend.addressOf(info), shape, corner),
  );
  return info;
};

const slice: FastKernel<tf.SliceAttrs> = (backend, { x }, { begin, size }) => {
  const [corner, box] = tf.slice_util.parseSliceParams(x, begin, size);
  tf.slice_util.assertParamsValid(x, corner, box);
  return copied(backend, box, view(backend.addressOf(x), x.shape, corner));
};

/** Where each piece starts, for pieces of these sizes along an axis. */
function cornersOf(sizes: number[], axis: number): number[][] {
  return sizes.map((_, piece) => [...range(axis).fill(0), sum(sizes.slice(0, piece))]);
}

const split: FastKernel<tf.SplitVAttrs> = (backend, { x }, attrs) => {
  const [axis] = tf.util.parseAxisParam(attrs.axis, x.shape);
  const sizes = tf.backend_util.prepareSplitSize(x, attrs.numOrSizeSplits, axis);
  return cornersOf(sizes, axis).map((corner, piece) =>
    copied(backend, x.shape.with(axis, sizes[piece]), view(backend.addressOf(x), x.shape, corner)),
  );
};

const concat: FastKernel<tf.ConcatAttrs> = (backend, inputs, attrs) => {
  const pieces = Object.values(inputs);
  const shapes = pieces.map(({ shape }) => shape);
  const [axis] = tf.util.parseAxisParam(attrs.axis, shapes[0]);
  tf.backend_util.assertParamsConsistent(shapes, axis);
  const sizes = shapes.map((shape) => shape[axis]);
  const { info, address } = backend.output(shapes[0].with(axis, sum(sizes)));
  cornersOf(sizes, axis).forEach((corner, piece) => {
    const source = view(backend.addressOf(pieces[piece]), shapes[piece]);
    copyBox(backend, shapes[piece], source, view(address, info.shape, corner));
  });
  return info;
};

const transpose: FastKernel<tf.TransposeAttrs> = (backend, { x }, { perm }) => {
  const { address, strides } = view(backend.addressOf(x), x.shape);
  const permuted = (values: number[]): number[] => perm.map((axis) => values[axis]);
  return copied(backend, permuted(x.shape), { address, strides: permuted(strides) });
};

const tile: FastKernel<tf.TileAttrs> = (backend, { x }, { reps }) => {
  const { address, strides } = view(backend.addressOf(x), x.shape);
  const box = x.shape.flatMap((size, axis) => [reps[axis], size]);
  const info = copied(backend, box, { address, strides: strides.flatMap((stride) => [0, stride]) });
  return { ...info, shape: x.shape.map((size, axis) => reps[axis] * size) };
};

function filled(backend: BuiltinBackend, shape: number[], value: number): tf.TensorInfo {
  const { info, address } = backend.output(shape);
  backend.run('fill', product(shape), VALUE_COST / 4, address, value);
  return info;
}

const fill: FastKernel<tf.FillAttrs> = (backend, _, { shape, value, dtype = 'float32' }) =>
  dtype === 'float32' && typeof value === 'number' ? filled(backend, shape, value) : undefined;

/** tfjs's gradients cast float32 to itself all the time, and a CPU kernel would wait for the pool first. */
const cast: FastKernel<tf.CastAttrs> = (backend, { x }, { dtype }) => {
  if (dtype !== 'float32') return undefined;
  backend.incRef(x.dataId);
  return { dataId: x.dataId, shape: x.shape, dtype };
};

export const COPY_KERNELS: FastKernels = {
  Cast: cast,
  Concat: concat,
  Fill: fill,
  OnesLike: (backend, { x }) => filled(backend, x.shape, 1),
  ZerosLike: (backend, { x }) => filled(backend, x.shape, 0),
  Tile: tile,
  PadV2: pad,
  Slice: slice,
  SplitV: split,
  Transpose: transpose,
};
