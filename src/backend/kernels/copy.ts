/** Pad, slice and transpose, up to rank 4: each copies a box between two layouts. */
import * as tf from '@tensorflow/tfjs';
import { product, sum } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import type { FastKernel, FastKernels } from './kernel.js';

interface View {
  address: number;
  strides: number[];
}

/** A view of a dense tensor, from the element at `corner` on. */
function view(address: number, shape: number[], corner: number[] = []): View {
  const strides = shape.map((_, axis) => product(shape.slice(axis + 1)));
  return { address: address + 4 * sum(corner.map((index, axis) => index * strides[axis])), strides };
}

function copyBox(backend: BuiltinBackend, box: number[], source: View, target: View): void {
  const toRank4 = (values: number[]): number[] => [1, 1, 1, 1, ...values].slice(-4);
  const [n0, n1, n2, n3] = toRank4(box);
  const from = [source.address, ...toRank4(source.strides)];
  const to = [target.address, ...toRank4(target.strides).slice(0, 3)];
  backend.pool.run('copyBox', n0 * n1 * n2, n3 * VALUE_COST, [n1, n2, n3, ...from, ...to]);
}

const pad: FastKernel<tf.PadV2Attrs> = (backend, { x }, { paddings, constantValue }) => {
  if (x.shape.length > 4) return undefined;
  const shape = x.shape.map((size, axis) => size + sum(paddings[axis]));
  const { info, address } = backend.output(shape);
  backend.heap.floats(address, product(shape)).fill(constantValue);
  const corner = paddings.map(([before]) => before);
  copyBox(backend, x.shape, view(backend.addressOf(x), x.shape), view(address, shape, corner));
  return info;
};

const slice: FastKernel<tf.SliceAttrs> = (backend, { x }, { begin, size }) => {
  if (x.shape.length > 4) return undefined;
  const [corner, box] = tf.slice_util.parseSliceParams(x, begin, size);
  tf.slice_util.assertParamsValid(x, corner, box);
  const { info, address } = backend.output(box);
  copyBox(backend, box, view(backend.addressOf(x), x.shape, corner), view(address, box));
  return info;
};

const transpose: FastKernel<tf.TransposeAttrs> = (backend, { x }, { perm }) => {
  if (x.shape.length > 4) return undefined;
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

export const COPY_KERNELS: FastKernels = { PadV2: pad, Slice: slice, Transpose: transpose };
