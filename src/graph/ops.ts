/** What each op means, apart from any framework: its inputs, its output shape and its cost in MACs. */
import { clamp, product, range, sum } from '../support/numbers.js';
import type { Attributes, Op, OpNode, Shape } from './ir.js';
import { XD_PARTS, xdCosts, xdPlan, xdShapes, xdSlot } from './xd.js';

/** What a weight is for. It decides initialisation, decay, and the layout used in training. */
export type WeightRole = 'filter' | 'matrix' | 'bias' | 'scale' | 'offset' | 'mean' | 'variance' | 'constant';

interface OpRule<O extends Op> {
  /** The fewest and the most inputs. */
  arity: [number, number];
  /** The roles of the inputs after the first, if they are weights. */
  weights?: WeightRole[];
  /** Whether any one input may be a stored constant instead of a computed value. */
  takesConstant?: true;
  /** Throws where the inputs do not fit. */
  shape(inputs: Shape[], attributes: Attributes<O>): Shape;
  macs?(inputs: Shape[], output: Shape, attributes: Attributes<O>): number;
  /** Where each value of the result depends on one value of each input alone: that function. */
  pointwise?(attributes: Attributes<O>): Pointwise;
}

export type Pointwise = (...x: number[]) => number;

/** The numbers of axes that a value may have. */
export const RANKS = [2, 3, 4, 5];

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

function expectAxis(x: Shape, axis: number): void {
  if (axis < 1 || axis >= x.length) throw new Error(`it cannot work along axis ${axis} of ${formatShape(x)}`);
}

/** Checks an input against attributes that hold one entry for each spatial axis, and against pads. */
function expectSpatial(x: Shape, lists: Shape[], pads?: Shape): void {
  expectRank('an input', x, 3, 4);
  for (const axes of [...lists.map((list) => list.length), ...(pads ? [pads.length / 2] : [])]) {
    expectRank('an input', x, 2 + axes);
  }
}

/** The extent left after sliding a window over `x`. */
export function slide(x: Shape, { kernel_shape, strides, pads, ceil_mode }: Attributes<'MaxPool'>): number[] {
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

/** ONNX Runtime multiplies in single precision. */
export function resizedLength(length: number, scale: number): number {
  return Math.floor(Math.fround(length * Math.fround(scale)));
}

export function reshaped(x: Shape, target: Shape): Shape {
  const sizes = target.map((size, axis) => (size === 0 ? x[axis] : size));
  const shape = sizes.map((size) => (size === -1 ? product(x) / -product(sizes) : size));
  const isWhole = shape.every((size) => Number.isInteger(size) && size > 0);
  if (target[0] === 0 && isWhole && product(shape) === product(x)) return shape;
  throw new Error(`it cannot give ${formatShape(x)} the shape [${target.join(', ')}]`);
}

/** Abramowitz and Stegun, 7.1.26: within 1.5e-7. */
function erf(x: number): number {
  const t = 1 / (1 + 0.3275911 * Math.abs(x));
  const terms = [1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592];
  return Math.sign(x) * (1 - terms.reduce((total, term) => (total + term) * t, 0) * Math.exp(-x * x));
}

function unary<O extends Op>(pointwise: (attributes: Attributes<O>) => Pointwise): OpRule<O> {
  return { arity: [1, 1], shape: ([x]) => x, pointwise };
}

function binary<O extends Op>(rule: Pointwise): OpRule<O> {
  return {
    arity: [2, 2],
    takesConstant: true,
    shape([a, b]) {
      const fits = b.every((size, axis) => size === a[axis] || (axis > 0 && (size === 1 || a[axis] === 1)));
      if (!fits || a.length !== b.length) expectShape('a second input', b, a);
      return a.map((size, axis) => Math.max(size, b[axis]));
    },
    pointwise: () => rule,
  };
}

const pooling = {
  arity: [1, 1],
  shape: ([x], window) => [x[0], x[1], ...slide(x, window)],
} satisfies OpRule<'MaxPool'>;

const weightedMacs = ([, weight]: Shape[], output: Shape): number =>
  product(output) * product(weight.slice(1));

const alongAxis: Pick<OpRule<'Softmax'>, 'arity' | 'shape'> = {
  arity: [1, 1],
  shape([x], { axis }) {
    expectAxis(x, axis);
    return x;
  },
};

function convolved(
  [x, filter, bias]: Shape[],
  { strides, pads, dilations, group }: Attributes<'Conv'>,
): Shape {
  expectRank('a filter', filter, 2 + dilations.length);
  const kernel_shape = dilations.map((dilation, axis) => (filter[2 + axis] - 1) * dilation + 1);
  const size = slide(x, { kernel_shape, strides, pads });
  if (filter[0] % group !== 0) throw new Error(`${filter[0]} channels do not split into ${group} groups`);
  expectShape('a filter', filter, filter.with(1, x[1] / group));
  if (bias) expectShape('a bias', bias, [filter[0]]);
  return [x[0], filter[0], ...size];
}

const OPS: { [O in Op]: OpRule<O> } = {
  Conv: {
    arity: [2, 3],
    weights: ['filter', 'bias'],
    shape: convolved,
    macs: weightedMacs,
  },
  XD: {
    arity: [7, 8],
    weights: ['filter', ...XD_PARTS.map(() => 'constant' as const), 'bias'],
    shape(inputs, attributes) {
      const result = convolved(inputs.toSpliced(2, XD_PARTS.length), attributes);
      const shapes = xdShapes(xdPlan(inputs, attributes));
      for (const part of XD_PARTS) expectShape(part, inputs[xdSlot(part)], shapes[part]);
      return result;
    },
    macs: (inputs, _, attributes) => xdCosts(xdPlan(inputs, attributes)).macs,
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
  MatMul: {
    arity: [2, 2],
    weights: ['constant'],
    shape([x, matrix], { axis }) {
      expectSpatial(x, []);
      expectAxis(x, axis);
      expectShape('a matrix', matrix, [matrix[0], x[axis]]);
      return x.with(axis, matrix[0]);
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
  Relu: unary(() => (x) => Math.max(x, 0)),
  Clip: unary<'Clip'>((bounds) => (x) => clamp(x, bounds.min, bounds.max)),
  Sigmoid: unary(() => (x) => 1 / (1 + Math.exp(-x))),
  HardSigmoid: unary<'HardSigmoid'>((line) => (x) => clamp(line.alpha * x + line.beta, 0, 1)),
  HardSwish: unary(() => (x) => x * clamp(x / 6 + 0.5, 0, 1)),
  LeakyRelu: unary<'LeakyRelu'>((slope) => (x) => (x < 0 ? slope.alpha * x : x)),
  Tanh: unary(() => Math.tanh),
  Erf: unary(() => erf),
  Add: binary((a, b) => a + b),
  Sub: binary((a, b) => a - b),
  Mul: binary((a, b) => a * b),
  Div: binary((a, b) => a / b),
  PRelu: binary((x, slope) => (x < 0 ? slope * x : x)),
  Softmax: alongAxis,
  LogSoftmax: alongAxis,
  Concat: {
    arity: [1, Infinity],
    shape(inputs, { axis = 1 }) {
      expectAxis(inputs[0], axis);
      for (const input of inputs) expectShape('an input', input, inputs[0].with(axis, input[axis]));
      return inputs[0].with(axis, sum(inputs.map((input) => input[axis])));
    },
  },
  MaxPool: pooling,
  AveragePool: pooling,
  GlobalAveragePool: {
    arity: [1, 1],
    shape([x]) {
      expectSpatial(x, []);
      return x.map((size, axis) => (axis < 2 ? size : 1));
    },
  },
  Flatten: { arity: [1, 1], shape: ([x]) => [x[0], product(x.slice(1))] },
  Reshape: { arity: [1, 1], shape: ([x], { shape }) => reshaped(x, shape) },
  Transpose: {
    arity: [1, 1],
    shape([x], { perm }) {
      if (perm[0] === 0 && sameShape(perm.toSorted(), range(x.length))) return perm.map((axis) => x[axis]);
      throw new Error(`it cannot put the axes of ${formatShape(x)} in the order [${perm.join(', ')}]`);
    },
  },
  Slice: {
    arity: [1, 1],
    shape([x], { axis, start, end, step }) {
      expectAxis(x, axis);
      if (start < end && end <= x[axis]) return x.with(axis, Math.ceil((end - start) / step));
      throw new Error(`it cannot take ${start} to ${end} from axis ${axis} of ${formatShape(x)}`);
    },
  },
  Pad: {
    arity: [1, 1],
    shape([x], { pads }) {
      expectSpatial(x, [], pads);
      return x.map((size, axis) => (axis < 2 ? size : size + pads[axis - 2] + pads[axis - 4 + x.length]));
    },
  },
  Resize: {
    arity: [1, 1],
    shape([x], { scales }) {
      expectSpatial(x, [scales]);
      const shape = x.map((size, axis) => (axis < 2 ? size : resizedLength(size, scales[axis - 2])));
      if (shape.includes(0)) throw new Error(`it leaves nothing of ${formatShape(x)}`);
      return shape;
    },
  },
};

export function outputShape<O extends Op>(node: OpNode<O>, inputs: Shape[]): Shape {
  const rule = OPS[node.op];
  if (inputs.length < rule.arity[0] || inputs.length > rule.arity[1]) {
    throw new Error(`it cannot take ${inputs.length} inputs`);
  }
  expectRank('an input', inputs[0], ...RANKS);
  const shape = rule.shape(inputs, node.attributes);
  expectRank('a result', shape, ...RANKS);
  return shape;
}

/** What the op does to single numbers, if it treats each position alone. */
export function pointwiseRule<O extends Op>(node: OpNode<O>): Pointwise | undefined {
  return OPS[node.op].pointwise?.(node.attributes);
}

/** Whether one of the node's inputs, in any slot, may be a weight of the role `constant`. */
export function takesConstant(node: OpNode): boolean {
  return OPS[node.op].takesConstant ?? false;
}

export function opMacs<O extends Op>(node: OpNode<O>, inputs: Shape[], output: Shape): number {
  return OPS[node.op].macs?.(inputs, output, node.attributes) ?? 0;
}

/** The role of a node's input where that must be a weight. `weightRoles` knows the constants too. */
export function inputRole(node: OpNode, slot: number): WeightRole | undefined {
  return slot > 0 ? OPS[node.op].weights?.[slot - 1] : undefined;
}

/** Which input of a layer is its bias, whether it has one or not. -1 for an op that takes none. */
export function biasSlot(node: OpNode): number {
  const index = OPS[node.op].weights?.indexOf('bias') ?? -1;
  return index < 0 ? -1 : index + 1;
}
