/** Matrix products: linear layers, lookups and attention. */
import { z } from 'zod';
import { product, range } from '../../support/numbers.js';
import {
  broadcasting,
  keeping,
  none,
  op,
  overMaps,
  same,
  size,
  swapped,
  swappedWeight,
  type Link,
  type Reading,
  type Sizes,
} from './record.js';
import {
  broadcast,
  expectAxis,
  expectRank,
  expectShape,
  expectSpatial,
  formatShape,
  type Shape,
} from './sizes.js';
import { layerConstant } from './windows.js';

const weightedMacs = ({ inputs: [, matrix], output }: Sizes): number => product(output) * matrix[1];

/** y = alpha · x M + beta · c, where the constant M is stored as [in, out] unless `isTransposed`. */
function linear(s: Reading, isTransposed: boolean, alpha: number, beta: number): string {
  const [x, stored] = [s.input(), s.tensor(1)];
  const { shape, values } = isTransposed ? stored : swapped(stored);
  const inputs = [
    x,
    s.weight(1, { shape, values: alpha === 1 ? values : values.map((value) => alpha * value) }),
  ];
  if (s.has(2)) {
    const terms = s.operandTensor(2);
    const scaled = terms.values.map((term) => beta * term);
    // What differs between rows is no bias.
    if (terms.shape[0] > 1)
      return s.add(
        'Add',
        [s.add('Gemm', inputs, {}, 'product'), s.weight(2, { ...terms, values: scaled })],
        {},
      );
    const bias = Float32Array.from(range(shape[0]), (row) => scaled[row % scaled.length]);
    inputs.push(s.weight(2, { shape: [shape[0]], values: bias }));
  }
  const axis = s.shape().length - 1;
  return s.add('Gemm', inputs, axis === 1 ? {} : { axis });
}

/** A vector is a matrix of one column. */
function byVector(s: Reading): string {
  const axes = [s.shape().length - 1];
  const terms = s.add('Mul', [s.input(), s.input(1)], {}, 'terms');
  return s.add('Reduce', [terms], { kind: 'Sum', axes, keepdims: false });
}

function multiplied(a: Shape, b: Shape): Shape {
  if (a.length < 2 || b.length < 2 || a.at(-1) !== b.at(-2))
    throw new Error(`it cannot multiply ${formatShape(a)} by ${formatShape(b)}`);
  return [...broadcast([a.slice(0, -2), b.slice(0, -2)]), a.at(-2)!, b.at(-1)!];
}

/** The links of the axes before the last two, which broadcast. */
function stacked({ inputs, output }: Sizes): (Link | undefined)[] {
  return broadcasting({ inputs, output }).links.slice(0, -2);
}

export const PRODUCTS = {
  /** y = x Wᵀ + b along the last axis, which `axis` names unless it is 1. */
  Gemm: op({
    attributes: z.strictObject({ axis: size.optional() }),
    arity: [2, 3],
    weights: ['matrix', 'bias'],
    traits: ['layer', 'affine', 'product', 'rounds'],
    variants: { MatMul: ['layer', 'product', 'rounds'] },
    synonyms: ['MatMul'],
    shape([x, matrix, bias], { axis = 1 }) {
      expectRank('an input', x, axis + 1);
      expectShape('a matrix', matrix, [matrix[0], x[axis]]);
      if (bias) expectShape('a bias', bias, [matrix[0]]);
      return x.with(axis, matrix[0]);
    },
    axes: (sizes, { axis = 1 }) => keeping(sizes, { [axis]: { kind: 'mixes', axis, parts: 1 } }),
    macs: weightedMacs,
    constant: (setting, { axis = 1 }) => layerConstant(setting, axis),
    read: {
      Gemm(s) {
        s.refuse('transA');
        return linear(s, s.int('transB', 0) !== 0, s.float('alpha', 1), s.float('beta', 1));
      },
      MatMul(s) {
        if (s.shape(1).length === 1) return byVector(s);
        if (s.isConstant(1) && s.shape(1).length === 2) return linear(s, false, 1, 1);
        return s.add('BatchMatMul', [s.input(), s.input(1)], {});
      },
    },
    write(w, { axis = 1 }) {
      if (axis === 1) return w.op('Gemm', w.inputs, { transB: 1 });
      const [x, matrix, bias] = w.inputs;
      const y = w.op('MatMul', [x, swappedWeight(w, matrix)]);
      return bias ? w.op('Add', [y, bias]) : y;
    },
  }),
  /** A constant matrix, [out, in], times every line of a map along a spatial axis. */
  MatMul: op({
    attributes: z.strictObject({ axis: z.int().min(2).max(3) }),
    arity: [2, 2],
    weights: ['constant'],
    shape([x, matrix], { axis }) {
      expectSpatial(x, []);
      expectAxis(x, axis);
      expectShape('a matrix', matrix, [matrix[0], x[axis]]);
      return x.with(axis, matrix[0]);
    },
    axes: () => overMaps(),
    macs: weightedMacs,
    // ONNX multiplies along the last axis by a transposed matrix, and along the one before by a matrix in front.
    write(w, { axis }) {
      const [x, matrix] = w.inputs;
      return w.op('MatMul', axis === x.shape.length - 1 ? [x, swappedWeight(w, matrix)] : [matrix, x]);
    },
  }),
  /** ONNX's `MatMul` of any two operands. */
  BatchMatMul: op({
    attributes: none,
    arity: [2, 2],
    shape: ([a, b]) => multiplied(a, b),
    axes(sizes) {
      const [a, b] = sizes.inputs;
      const columns: Link = { kind: 'same', from: [[1, b.length - 1]] };
      return { links: [...stacked(sizes), same(a.length - 2), columns], how: 'sums its products over them' };
    },
    macs: ({ inputs: [a], output }) => product(output) * a.at(-1)!,
    write: (w) => w.op('MatMul', w.inputs),
  }),
  /** A row of a table for each index. The table is [width, rows], like the matrix of a layer on one-hot rows. */
  Embedding: op({
    attributes: z.strictObject({ axis: z.int().nonnegative() }),
    arity: [2, 2],
    weights: ['table'],
    shape([indices, table], { axis }) {
      expectRank('indices', indices, axis);
      expectRank('a table', table, 2);
      return [...indices, table[0]];
    },
    axes: (sizes, { axis }) => keeping(sizes, { [axis]: { kind: 'mixes', parts: 1 } }),
    write: (w) => w.op('Gather', [swappedWeight(w, w.inputs[1]), w.inputs[0]]),
  }),
  /**
   * softmax(scale · q k + bias) v, where q and v are [batch, heads, positions, size] and k has its last two axes
   * swapped. With `guarded`, a row that the bias masks wholly gives zeros in place of NaN.
   */
  Attention: op({
    attributes: z.strictObject({ scale: z.number(), guarded: z.literal(true).optional() }),
    arity: [3, 4],
    shape([q, k, v, bias]) {
      for (const each of [q, k, v]) expectShape('an operand', each.slice(0, -2), [q[0], q[1]]);
      const scores = multiplied(q, k);
      if (bias) expectShape('a bias', broadcast([scores, bias]), scores);
      return multiplied(scores, v);
    },
    axes: (sizes) => ({
      links: [...stacked(sizes), undefined, { kind: 'same', from: [[2, 3]] }],
      how: 'attends across them',
    }),
    macs: ({ inputs: [q, k], output }) => (product(q) + product(output)) * k[3],
    // The runtime folds the scale into the first product.
    write(w, { scale, guarded }) {
      const [q, k, v, bias] = w.inputs;
      const shape = q.shape.with(3, k.shape[3]);
      const step = (type: string, ...inputs: (typeof q)[]): typeof q => w.op(type, inputs, {}, shape);
      let scores = step('MatMul', q, k);
      if (scale !== 1) scores = step('Div', scores, w.scalar('scale', 1 / scale));
      let shares = w.op('Softmax', [bias ? step('Add', scores, bias) : scores], { axis: 3 }, shape);
      if (guarded)
        shares = step('Where', w.op('IsNaN', [shares], {}, shape, 'bool'), w.scalar('zero', 0), shares);
      return w.op('MatMul', [shares, v]);
    },
  }),
};
