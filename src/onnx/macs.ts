/** Multiply-accumulates and parameters of nodes as a file spells them, whether the graph has a record of their op or not. */
import type { Network, Shape } from '../graph/ir.js';
import type { Values } from '../graph/values.js';
import { product, sum } from '../support/numbers.js';
import { intOf, opOf, textOf } from './nodes.js';
import type { Onnx } from './proto.js';
import type { TensorInfo } from './types.js';

/** `inputs` are by slot. */
type Count = (inputs: Shape[], result: Shape, node: Onnx.INodeProto) => number;

const convolution =
  (slot: number): Count =>
  (inputs, y) =>
    product(y) * product(inputs[slot].slice(1));
const transposed: Count = ([x, filter]) => product(x) * product(filter.slice(1));
const gemm: Count = ([x], y, node) => product(y) * x[intOf(node, 'transA', 0) ? 0 : 1];
const matMul: Count = ([x], y, node) => product(y) * x.at(intOf(node, 'transA', 0) ? -2 : -1)!;
const recurrent: Count = ([x, weights, recurrence]) => x[0] * x[1] * (product(weights) + product(recurrence));

/** Of two operands: every combination of their indices. */
const einsum: Count = (inputs, _, node) => {
  const sizes = new Map<string, number>();
  const terms = textOf(node, 'equation').replaceAll(' ', '').split('->')[0].split(',');
  terms.forEach((term, slot) => {
    const [before, after = ''] = term.split('...');
    const shape = inputs[slot];
    const hidden = shape.length - before.length - after.length;
    const labels = [...before, ...Array.from({ length: hidden }, (_, at) => String(hidden - at)), ...after];
    labels.forEach((label, axis) => sizes.set(label, Math.max(sizes.get(label) ?? 1, shape[axis])));
  });
  return terms.length > 1 ? product([...sizes.values()]) : 0;
};

/** The scores and their weighted sum, for operands with their positions on the last axis but one. */
const attention: Count = ([q, k], y) => (product(q) + product(y)) * k.at(-2)!;
/** With the projections to queries, keys and values. */
const projectedAttention: Count = ([x, weights], y) => x[0] * x[1] * product(weights) + 2 * product(y) * x[1];

const microsoft = (counts: Record<string, Count>): [string, Count][] =>
  Object.entries(counts).map(([op, count]) => [`com.microsoft.${op}`, count]);

const COUNTS = new Map<string, Count>([
  ...Object.entries({
    ...{
      Conv: convolution(1),
      ConvInteger: convolution(1),
      DeformConv: convolution(1),
      QLinearConv: convolution(3),
    },
    ...{
      ConvTranspose: transposed,
      Gemm: gemm,
      MatMul: matMul,
      MatMulInteger: matMul,
      QLinearMatMul: matMul,
    },
    ...{ Einsum: einsum, LSTM: recurrent, GRU: recurrent, RNN: recurrent, Attention: attention },
  }),
  ...microsoft({
    ...{ FusedConv: convolution(1), FusedGemm: gemm, QGemm: gemm, FusedMatMul: matMul, MatMulNBits: matMul },
    ...{ DynamicQuantizeMatMul: matMul, MatMulIntegerToFloat: matMul, DynamicQuantizeLSTM: recurrent },
    ...{ Attention: projectedAttention, QAttention: projectedAttention, MultiHeadAttention: attention },
  }),
]);

/** A constant up to this size is a bound, a factor or a list of sizes, and no weight. */
export const MOST_SETTINGS = 8;

/** The weights among some constants, quantised ones too. */
export function paramsIn(constants: TensorInfo[]): number {
  const sizes = constants.map(({ type, shape }) => (/^float|int[48]$/.test(type) ? product(shape) : 0));
  return sum(sizes.filter((size) => size > MOST_SETTINGS));
}

/** The bodies of loops and branches are not counted. */
export function macsOfProto(node: Onnx.INodeProto, values: Values): number {
  const count = COUNTS.get(opOf(node));
  if (!count) return 0;
  const shapesOf = (names: string[]): (Shape | undefined)[] =>
    names.map((name) => (name ? values.get(name)?.shape : []));
  const [inputs, [result]] = [shapesOf(node.input!), shapesOf(node.output!)];
  return result && !inputs.includes(undefined) ? count(inputs as Shape[], result, node) || 0 : 0;
}

/** For the whole batch of a network or a kernel. */
export function macsOf({ nodes }: Pick<Network<'Onnx'>, 'nodes'>): number {
  return sum(nodes.map(({ attributes }) => attributes.macs));
}
