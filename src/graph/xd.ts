/**
 * The sizes and the starting values of an XD-operation: output channel i is the sum over j of
 * C[i, j] · Real(K diag(L w[i, j] + b) M x[j]). Each of K, L and M is a Kronecker product of one K-matrix an axis.
 *
 * K is stored as its conjugate transpose, so that all three lead from positions to frequencies. Padding, dilation and
 * stride then only choose which of their columns are used. So every convolution needs only depth 1, where the paper
 * needs 3 for dilation. The gates C are real. A K-matrix is applied as a dense one, since no standard op is quick at
 * its n log n factors.
 */
import { product, range, sum } from '../support/numbers.js';
import { countTwiddles, fourierTwiddles, type Butterflies } from './butterfly.js';
import type { Shape } from './ops/sizes.js';

const XD_MATRICES = ['K', 'L', 'M'] as const;
/** The inputs of the node that follow the filter, and that come before the bias. */
export const XD_PARTS = [...XD_MATRICES, 'b', 'C'] as const;
type XdMatrix = (typeof XD_MATRICES)[number];
export type XdPart = (typeof XD_PARTS)[number];

/** By matrix, its K-matrix for each spatial axis. */
export interface XdPlan extends Record<XdMatrix, Butterflies[]> {
  frequencies: number;
  groups: number;
  /** The channels that each group reads and writes. */
  reads: number;
  writes: number;
}

export function xdSlot(part: XdPart): number {
  return 2 + XD_PARTS.indexOf(part);
}

/** The names of K, L, M, b and C. */
export function operationWeights(node: { op: string; inputs: string[] }): string[] {
  return node.op === 'XD' ? XD_PARTS.map((part) => node.inputs[xdSlot(part)]) : [];
}

/** Its input, filter and window must be those of a valid convolution. */
export function xdPlan(
  [x, filter]: Shape[],
  {
    strides,
    pads,
    dilations,
    group,
    depth,
  }: Record<'strides' | 'pads' | 'dilations' | 'depth', Shape> & { group: number },
): XdPlan {
  const axes = strides.map((stride, axis) => {
    const [length, taps, before] = [x[2 + axis], filter[2 + axis], pads[axis]];
    const span = (taps - 1) * dilations[axis] + 1;
    const last = stride * Math.floor((length + before + pads[strides.length + axis] - span) / stride);
    // The transform is circular: at this size, what wraps around either end finds only zeros.
    const size =
      2 ** Math.ceil(Math.log2(Math.max(2, length + before, last + 1, last + span - before, span)));
    const columns = [
      range(last / stride + 1).map((index) => index * stride),
      range(taps).map((tap) => (size + before - tap * dilations[axis]) % size),
      range(length),
    ];
    return columns.map((each, matrix) => ({ size, depth: depth[matrix], columns: each }));
  });
  const [K, L, M] = XD_MATRICES.map((_, matrix) => axes.map((axis) => axis[matrix]));
  const frequencies = product(M.map(({ size }) => size));
  return { K, L, M, frequencies, groups: group, reads: filter[1], writes: filter[0] / group };
}

/** Each matrix holds the twiddles of one axis after another, and b is one complex vector. */
export function xdShapes(plan: XdPlan): Record<XdPart, Shape> {
  const [K, L, M] = XD_MATRICES.map((matrix) => [sum(plan[matrix].map(countTwiddles))]);
  return { K, L, M, b: [2 * plan.frequencies], C: [plan.groups * plan.writes, plan.reads] };
}

export function twiddlesByAxis(axes: Butterflies[], all: Float32Array): Float32Array[] {
  let end = 0;
  return axes.map((axis) => all.subarray(end, (end += countTwiddles(axis))));
}

export function joined(byAxis: Float32Array[]): Float32Array {
  const all = new Float32Array(sum(byAxis.map(({ length }) => length)));
  byAxis.reduce((start, twiddles) => (all.set(twiddles, start), start + twiddles.length), 0);
  return all;
}

/** The values at which it is the convolution with its filter. */
export function xdStart(plan: XdPlan): Record<XdPart, Float32Array> {
  const [K, L, M] = XD_MATRICES.map((matrix) =>
    joined(plan[matrix].map((axis) => fourierTwiddles(axis, matrix !== 'L'))),
  );
  const { b, C } = xdShapes(plan);
  return { K, L, M, b: new Float32Array(product(b)), C: new Float32Array(product(C)).fill(1) };
}

/** The real matrices of one transform: the last axis takes real values, and one before it complex ones. */
function transformSizes(axes: Butterflies[]): { values: number; macs: number } {
  const [last, first] = axes.toReversed();
  const [own, other] = [last, first].map((axis) => (axis ? 2 * axis.size * axis.columns.length : 0));
  return { values: own + 2 * other, macs: own * (first?.columns.length ?? 1) + 2 * other * last.size };
}

/** The multiply-accumulates and the stored numbers of its exported form, where a complex product is four real ones. */
export function xdCosts({ K, M, frequencies, groups, reads, writes }: XdPlan): {
  values: number;
  macs: number;
} {
  const [forth, back, mix] = [
    transformSizes(M),
    transformSizes(K),
    4 * frequencies * groups * reads * writes,
  ];
  return {
    values: forth.values + mix + back.values,
    macs: groups * reads * forth.macs + mix + groups * writes * back.macs,
  };
}
