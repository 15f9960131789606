/** Pad, slice, split, concat and transpose: each copies boxes between two layouts. */
import * as tf from '@tensorflow/tfjs';
import { product, range, sum } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

/** Those of `copyBox` in `assembly/copy.ts`. */
const KERNEL_AXES = 4;
/** Merging stops at rows of this many values, so that threads have rows to share. */
const LONGEST_ROW = 4096;

interface View {
  address: number;
  strides: number[];
}

interface Axis {
  size: number;
  from: number;
  to: number;
}

/** A view of a dense tensor, from the element at `corner` on. */
export function view(address: number, shape: number[], corner: number[] = []): View {
  const strides = shape.map((_, axis) => product(shape.slice(axis + 1)));
  return { address: address + 4 * sum(corner.map((index, axis) => index * strides[axis])), strides };
}

function copyAxes(backend: BuiltinBackend, axes: Axis[], source: number, target: number): void {
  if (axes.length > KERNEL_AXES) {
    const [{ size, from, to }, ...inner] = axes;
    for (const i of range(size)) copyAxes(backend, inner, source + 4 * i * from, target + 4 * i * to);
    return;
  }
  const [n0, n1, n2, n3] = axes.map(({ size }) => size);
  const strides = [source, ...axes.map(({ from }) => from), target, ...axes.slice(0, -1).map(({ to }) => to)];
  backend.pool.run('copyBox', n0 * n1 * n2, n3 * VALUE_COST, [n1, n2, n3, ...strides]);
}

export function copyBox(backend: BuiltinBackend, box: number[], source: View, target: View): void {
  const axes: Axis[] = [];
  for (let axis = box.length - 1; axis >= 0; axis--) {
    const [size, from, to, inner] = [box[axis], source.strides[axis], target.strides[axis], axes.at(0)];
    if (size === 1) continue;
    const adjoins = inner && inner.from * inner.size === from && inner.to * inner.size === to;
    if (adjoins && (axes.length > 1 || inner.size * size <= LONGEST_ROW)) inner.size *= size;
    else axes.unshift({ size, from, to });
  }
  // The kernel writes its last axis without gaps.
  if (axes.at(-1)?.to !== 1) axes.push({ size: 1, from: 1, to: 1 });
  while (axes.length < KERNEL_AXES) axes.unshift({ size: 1, from: 0, to: 0 });
  copyAxes(backend, axes, source.address, target.address);
}

const pad: FastKernel<tf.PadV2Attrs> = (backend, { x }, { paddings, constantValue }) => {
  const shape = x.shape.map((size, axis) => size + sum(paddings[axis]));
  const { info, address } = backend.output(shape);
  backend.pool.run('fill', product(shape), VALUE_COST / 4, [address, constantValue]);
  const corner = paddings.map(([before]) => before);
  copyBox(backend, x.shape, view(backend.addressOf(x), x.shape), view(address, shape, corner));
  return info;
};

function cut(backend: BuiltinBackend, x: tf.TensorInfo, corner: number[], box: number[]): tf.TensorInfo {
  const { info, address } = backend.output(box);
  copyBox(backend, box, view(backend.addressOf(x), x.shape, corner), view(address, box));
  return info;
}

const slice: FastKernel<tf.SliceAttrs> = (backend, { x }, { begin, size }) => {
  const [corner, box] = tf.slice_util.parseSliceParams(x, begin, size);
  tf.slice_util.assertParamsValid(x, corner, box);
  return cut(backend, x, corner, box);
};

/** Where each piece starts, for pieces of these sizes along an axis. */
function cornersOf(sizes: number[], axis: number): number[][] {
  return sizes.map((_, piece) => [...range(axis).fill(0), sum(sizes.slice(0, piece))]);
}

const split: FastKernel<tf.SplitVAttrs> = (backend, { x }, attrs) => {
  const [axis] = tf.util.parseAxisParam(attrs.axis, x.shape);
  const sizes = tf.backend_util.prepareSplitSize(x, attrs.numOrSizeSplits, axis);
  return cornersOf(sizes, axis).map((corner, piece) =>
    cut(backend, x, corner, x.shape.with(axis, sizes[piece])),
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
  const source = view(backend.addressOf(x), x.shape);
  const shape = perm.map((axis) => x.shape[axis]);
  const { info, address } = backend.output(shape);
  copyBox(
    backend,
    shape,
    { ...source, strides: perm.map((axis) => source.strides[axis]) },
    view(address, shape),
  );
  return info;
};

export const COPY_KERNELS: FastKernels = {
  Concat: concat,
  PadV2: pad,
  Slice: slice,
  SplitV: split,
  Transpose: transpose,
};
