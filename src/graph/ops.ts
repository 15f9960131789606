/** What each op means, apart from any framework: its inputs, its output shape and its cost in MACs. */
import { product, sum } from '../support/numbers.js';
import type { Attributes, Op, OpNode, Shape } from './ir.js';

/** What a weight is for. It decides initialisation, decay, and the layout used in training. */
export type WeightRole = 'filter' | 'matrix' | 'bias' | 'scale' | 'offset' | 'mean' | 'variance';

interface OpRule<O extends Op> {
  /** The fewest and the most inputs. */
  arity: [number, number];
  /** The roles of the inputs after the first, if they are weights. */
  weights?: WeightRole[];
  /** Throws where the inputs do not fit. */
  shape(inputs: Shape[], attributes: Attributes<O>): Shape;
  macs?(inputs: Shape[], output: Shape): number;
}

export function formatShape(shape: Shape): string {
  return shape.join('x');
}

export function sameShape(a: Shape, b: Shape): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}

function expectShape(what: string, found: Shape, expected: Shape): void {
  if (sameShape(found, expected)) return;
  throw new Error(`expected ${what} of shape ${formatShape(expected)}, found ${formatShape(found)}`);
}

function expectRank(what: string, shape: Shape, ...ranks: number[]): void {
  if (ranks.includes(shape.length)) return;
  throw new Error(`expected ${what} of rank ${ranks.join(' or ')}, found shape ${formatShape(shape)}`);
}

/** The height and width left after sliding a window over `input`. */
function slide(input: Shape, window: Shape, strides: Shape, pads: Shape): number[] {
  expectRank('an input', input, 4);
  return [0, 1].map((axis) => {
    const room = input[2 + axis] + pads[axis] + pads[2 + axis] - window[axis];
    if (room < 0) throw new Error(`its ${formatShape(window)} window is larger than ${formatShape(input)}`);
    return Math.floor(room / strides[axis]) + 1;
  });
}

const elementwise = { arity: [1, 1], shape: ([x]) => x } satisfies OpRule<'Relu'>;

const pooling: OpRule<'MaxPool' | 'AveragePool'> = {
  arity: [1, 1],
  shape: ([x], { kernel_shape, strides, pads }) => [x[0], x[1], ...slide(x, kernel_shape, strides, pads)],
};

const weightedMacs = ([, weight]: Shape[], output: Shape): number =>
  product(output) * product(weight.slice(1));

const OPS: { [O in Op]: OpRule<O> } = {
  Conv: {
    arity: [2, 3],
    weights: ['filter', 'bias'],
    shape([x, filter, bias], { strides, pads, dilations, group }) {
      expectRank('a filter', filter, 4);
      const window = dilations.map((dilation, axis) => (filter[2 + axis] - 1) * dilation + 1);
      const size = slide(x, window, strides, pads);
      if (filter[0] % group !== 0) throw new Error(`${filter[0]} channels do not split into ${group} groups`);
      expectShape('a filter', filter, filter.with(1, x[1] / group));
      if (bias) expectShape('a bias', bias, [filter[0]]);
      return [x[0], filter[0], ...size];
    },
    macs: weightedMacs,
  },
  Gemm: {
    arity: [2, 3],
    weights: ['matrix', 'bias'],
    shape([x, matrix, bias]) {
      expectRank('an input', x, 2);
      expectShape('a matrix', matrix, [matrix[0], x[1]]);
      if (bias) expectShape('a bias', bias, [matrix[0]]);
      return [x[0], matrix[0]];
    },
    macs: weightedMacs,
  },
  BatchNormalization: {
    arity: [5, 5],
    weights: ['scale', 'offset', 'mean', 'variance'],
    shape([x, ...vectors]) {
      for (const vector of vectors) expectShape('a parameter', vector, [x[1]]);
      return x;
    },
  },
  Relu: elementwise,
  Clip: elementwise,
  Add: {
    arity: [2, 2],
    shape([a, b]) {
      expectShape('a second input', b, a);
      return a;
    },
  },
  Concat: {
    arity: [1, Infinity],
    shape(inputs) {
      for (const input of inputs) expectShape('an input', input, inputs[0].with(1, input[1]));
      return inputs[0].with(1, sum(inputs.map((input) => input[1])));
    },
  },
  MaxPool: pooling,
  AveragePool: pooling,
  GlobalAveragePool: {
    arity: [1, 1],
    shape([x]) {
      expectRank('an input', x, 4);
      return [x[0], x[1], 1, 1];
    },
  },
  Flatten: { arity: [1, 1], shape: ([x]) => [x[0], product(x.slice(1))] },
};

export function outputShape<O extends Op>(node: OpNode<O>, inputs: Shape[]): Shape {
  const rule = OPS[node.op];
  if (inputs.length < rule.arity[0] || inputs.length > rule.arity[1]) {
    throw new Error(`it cannot take ${inputs.length} inputs`);
  }
  expectRank('an input', inputs[0], 2, 4);
  return rule.shape(inputs, node.attributes);
}

export function opMacs(node: OpNode, inputs: Shape[], output: Shape): number {
  return OPS[node.op].macs?.(inputs, output) ?? 0;
}

/** The role of a node's input, or undefined where it is an activation. */
export function inputRole(node: OpNode, slot: number): WeightRole | undefined {
  return slot > 0 ? OPS[node.op].weights?.[slot - 1] : undefined;
}
