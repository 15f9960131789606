/** Reads the ops that compute: layers, pools and arithmetic. */
import type { Attributes, Op, Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { product, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { FLOAT_MAX, type Reader, type Source } from './source.js';

function spatialOnes(s: Source): number[] {
  const axes = s.shape().length - 2;
  if (axes !== 1 && axes !== 2) throw new Error(`it has ${axes} spatial axes, not 1 or 2`);
  return range(axes).fill(1);
}

/** `spans` are the sizes of the window, with its dilation. */
function windowOf(s: Source, spans: Shape): { strides: number[]; pads: number[] } {
  const strides = s.ints('strides') ?? spatialOnes(s);
  const mode = s.oneOf('auto_pad', 'NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER');
  const none = range(2 * spans.length).fill(0);
  if (!mode.startsWith('SAME')) return { strides, pads: mode === 'VALID' ? none : (s.ints('pads') ?? none) };
  const totals = spans.map((span, axis) => {
    const size = s.shape()[2 + axis];
    return Math.max(0, (Math.ceil(size / strides[axis]) - 1) * strides[axis] + span - size);
  });
  const before = totals.map((total) => (mode === 'SAME_UPPER' ? Math.floor : Math.ceil)(total / 2));
  return { strides, pads: [...before, ...totals.map((total, axis) => total - before[axis])] };
}

function poolingOf(s: Source): Attributes<'MaxPool'> {
  const ones = spatialOnes(s);
  if (!sameShape(s.ints('dilations') ?? ones, ones)) throw new Error('dilated pooling is not supported');
  const kernel_shape = s.ints('kernel_shape')!;
  return { kernel_shape, ...windowOf(s, kernel_shape), ...(s.int('ceil_mode', 0) !== 0 && { ceil_mode: 1 }) };
}

/** A constant operand, with the rank of the result and 1 for its batch. */
function operand(s: Source, slot: number): StoredTensor {
  const { shape, values } = s.tensor(slot);
  const full = [...range(s.resultShape().length - shape.length).fill(1), ...shape];
  const first = values.slice(0, values.length / full[0]);
  if (values.some((value, index) => !Object.is(value, first[index % first.length])))
    throw new Error('its constant differs between the samples of a batch');
  return { shape: full.with(0, 1), values: first };
}

/** y = alpha · x M + beta · c, where the constant M is stored as [in, out] unless `isTransposed`. */
function linear(s: Source, isTransposed: boolean, alpha: number, beta: number): string {
  const [x, { shape, values }] = [s.input(), s.tensor(1)];
  if (s.shape().length !== 2 || shape.length !== 2)
    throw new Error(`it multiplies ${formatShape(s.shape())} by ${formatShape(shape)}, not rows by a matrix`);
  const [rows, columns] = isTransposed ? shape : shape.toReversed();
  const matrix = isTransposed ? values : new Float32Array(values.length);
  for (let row = 0; row < rows && !isTransposed; row++) {
    for (let column = 0; column < columns; column++)
      matrix[row * columns + column] = values[column * rows + row];
  }
  const scaled = alpha === 1 ? matrix : matrix.map((value) => alpha * value);
  const inputs = [x, s.weight(1, { shape: [rows, columns], values: scaled })];
  if (s.has(2)) {
    const terms = operand(s, 2).values;
    const bias = Float32Array.from(range(rows), (row) => beta * terms[row % terms.length]);
    inputs.push(s.weight(2, { shape: [rows], values: bias }));
  }
  return s.add('Gemm', inputs, {});
}

function operandOf(s: Source, slot: number): string {
  if (s.isConstant(slot)) return s.weight(slot, operand(s, slot));
  if (s.shape(slot).length === s.resultShape().length) return s.input(slot);
  throw new Error('it broadcasts the batch to another axis');
}

function binary(op: 'Add' | 'Sub' | 'Mul' | 'Div' | 'PRelu'): Reader {
  return (s) => s.add(op, [operandOf(s, 0), operandOf(s, 1)], {});
}

/** Some exporters write a layer's bias as a node of its own. */
function asBias(s: Source): string | undefined {
  const slot = s.slots.find((each) => s.isConstant(each));
  if (slot === undefined) return undefined;
  const [x, result, { shape, values }] = [s.input(1 - slot), s.resultShape(), operand(s, slot)];
  const fits = shape[1] === result[1] && values.length === result[1] && sameShape(s.shape(1 - slot), result);
  return fits && s.draft.addToBias(x, s.node.input![slot], values) ? x : undefined;
}

function unary<O extends Op>(op: O, attributesOf: (s: Source) => Attributes<O>): Reader {
  return (s) => s.add(op, [s.input()], attributesOf(s));
}

function mean(s: Source): string {
  const [x, shape] = [s.input(), s.shape()];
  const axes = (s.list(1, 'axes') ?? []).map((axis) => s.axis(axis));
  if (axes.length === 0 || axes.some((axis) => axis < 2))
    throw new Error('it averages over the batch or over axis 1, which is taken for the channels');
  const slot = s.int('keepdims', 1) === 0 ? 'pooled' : 0;
  if (axes.length === shape.length - 2) {
    const pooled = s.add('GlobalAveragePool', [x], {}, slot);
    return slot ? s.add('Flatten', [pooled], {}) : pooled;
  }
  const strides = spatialOnes(s);
  const kernel_shape = strides.map((_, axis) => (axes.includes(2 + axis) ? shape[2 + axis] : 1));
  const pooled = s.add('AveragePool', [x], { kernel_shape, strides, pads: [0, 0, 0, 0] }, slot);
  return slot ? s.add('Reshape', [pooled], { shape: [0, 0, -1] }) : pooled;
}

function softmax(op: 'Softmax' | 'LogSoftmax'): Reader {
  return (s) => {
    const [x, shape, isOld] = [s.input(), s.shape(), s.opset < 13];
    const axis = s.innerAxis(s.int('axis', isOld ? 1 : -1));
    if (!isOld || product(shape.slice(axis + 1)) === 1) return s.add(op, [x], { axis });
    // Before opset 13, it spans all the axes from `axis` on.
    const kept = range(axis).fill(0);
    const rows =
      axis === 1
        ? s.add('Flatten', [x], {}, 'rows')
        : s.add('Reshape', [x], { shape: [...kept, -1] }, 'rows');
    const shares = s.add(op, [rows], { axis }, 'shares');
    return s.add('Reshape', [shares], { shape: [...kept, ...shape.slice(axis)] });
  };
}

const none = (): Record<string, never> => ({});

export const LAYER_READERS: Record<string, Reader> = {
  Conv(s) {
    const [ones, filter] = [spatialOnes(s), s.tensor(1)];
    const dilations = s.ints('dilations') ?? ones;
    const spans = dilations.map((dilation, axis) => (filter.shape[2 + axis] - 1) * dilation + 1);
    const inputs = [s.input(), s.weight(1, filter), ...(s.has(2) ? [s.weight(2)] : [])];
    return s.add('Conv', inputs, { ...windowOf(s, spans), dilations, group: s.int('group', 1) });
  },
  Gemm(s) {
    s.refuse('transA');
    return linear(s, s.int('transB', 0) !== 0, s.float('alpha', 1), s.float('beta', 1));
  },
  MatMul: (s) => linear(s, false, 1, 1),
  BatchNormalization(s) {
    s.refuse('training_mode');
    if (s.shape().length > 4) throw new Error('it has 3 spatial axes, not 2 or fewer');
    const vectors = [1, 2, 3, 4].map((slot) => s.weight(slot));
    return s.add('BatchNormalization', [s.input(), ...vectors], { epsilon: s.float('epsilon', 1e-5) });
  },
  MaxPool: unary('MaxPool', poolingOf),
  AveragePool: unary('AveragePool', (s) => {
    const window = poolingOf(s);
    const matters = window.ceil_mode ?? window.pads.some((pad) => pad > 0);
    return matters && s.int('count_include_pad', 0) === 0
      ? { ...window, count_include_pad: 0 as const }
      : window;
  }),
  GlobalAveragePool: unary('GlobalAveragePool', none),
  GlobalMaxPool: unary('MaxPool', (s) => {
    const strides = spatialOnes(s);
    return { kernel_shape: s.shape().slice(2), strides, pads: range(2 * strides.length).fill(0) };
  }),
  ReduceMean: mean,
  Relu: unary('Relu', none),
  Clip: unary('Clip', (s) => ({ min: s.scalar(1, 'min', -FLOAT_MAX), max: s.scalar(2, 'max', FLOAT_MAX) })),
  Sigmoid: unary('Sigmoid', none),
  HardSigmoid: unary('HardSigmoid', (s) => ({ alpha: s.float('alpha', 0.2), beta: s.float('beta', 0.5) })),
  HardSwish: unary('HardSwish', none),
  LeakyRelu: unary('LeakyRelu', (s) => ({ alpha: s.float('alpha', 0.01) })),
  Tanh: unary('Tanh', none),
  Erf: unary('Erf', none),
  Add: (s) => asBias(s) ?? binary('Add')(s),
  Sub: binary('Sub'),
  Mul: binary('Mul'),
  Div: binary('Div'),
  PRelu: binary('PRelu'),
  Sum(s) {
    // Computed terms go first, so that no step adds two constants.
    const slots = s.slots.toSorted((a, b) => Number(s.isConstant(a)) - Number(s.isConstant(b)));
    const terms = slots.map((slot) => operandOf(s, slot));
    return terms.reduce((total, term, index) =>
      s.add('Add', [total, term], {}, index === terms.length - 1 ? 0 : 'partial'),
    );
  },
  Softmax: softmax('Softmax'),
  LogSoftmax: softmax('LogSoftmax'),
  // The IR broadcasts only in arithmetic.
  Expand(s) {
    const [x, from] = [operandOf(s, 0), s.shape()];
    const shape = s.resultShape().map((size, axis) => (size === from[axis] ? 1 : size));
    if (product(shape) === 1) return x;
    return s.add('Add', [x, s.weight(1, { shape, values: new Float32Array(product(shape)) })], {});
  },
};
