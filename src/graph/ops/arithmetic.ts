/** Ops on several operands that broadcast, and reductions. */
import { z } from 'zod';
import { range, sum } from '../../support/numbers.js';
import {
  along,
  broadcasting,
  index,
  keeping,
  none,
  op,
  same,
  writeReduction,
  type OpRecord,
  type Pointwise,
  type Reader,
  type Reading,
  type Trait,
} from './record.js';
import { broadcast, expectAxis } from './sizes.js';

type Plain = OpRecord<Record<string, never>>;

function elementwise(
  arity: number,
  rule: Pointwise,
  read: Plain['read'],
  traits: Trait[] = ['fuses'],
): Plain {
  return op({
    attributes: none,
    arity: [arity, arity],
    traits: ['broadcasts', ...traits],
    shape: broadcast,
    axes: broadcasting,
    pointwise: () => rule,
    read,
  });
}

function pair(name: string): Reader {
  return (s) => s.add(name, [s.operand(0), s.operand(1)], {});
}

/** Exporters write a layer's bias, and the scale and offset of a norm, as nodes of their own. */
function folding(name: 'Add' | 'Mul'): Reader {
  return (s) => {
    const slot = s.slots.find((each) => s.isConstant(each));
    return (slot === undefined ? undefined : s.folded(name, slot)) ?? pair(name)(s);
  };
}

/** Any number of operands, two at a time. Computed ones go first, so that no step joins two constants. */
function chain(s: Reading, name: string, slot: number | string = 0): string {
  const slots = s.slots.toSorted((a, b) => Number(s.isConstant(a)) - Number(s.isConstant(b)));
  const terms = slots.map((each) => s.operand(each));
  return terms.reduce((total, term, at) =>
    s.add(name, [total, term], {}, at === terms.length - 1 ? slot : 'partial'),
  );
}

function mean(s: Reading): string {
  const count = { shape: s.resultShape().map(() => 1), values: Float32Array.of(s.slots.length) };
  return s.add('Div', [chain(s, 'Add', 'sum'), s.implied('count', count)], {});
}

const REDUCTIONS = ['Mean', 'Sum', 'Max', 'Min', 'L1', 'L2', 'SumSquare', 'LogSum', 'LogSumExp'] as const;

/** A mean over a whole map is a global pool, which runtimes compute in their own layout. */
function pooled(s: Reading, axes: number[], keeps: boolean): string | undefined {
  const shape = s.shape();
  if (shape.length > 4 || axes.some((axis) => axis < 2)) return undefined;
  const slot = keeps ? 0 : 'pooled';
  if (axes.length === shape.length - 2) {
    const pool = s.add('GlobalAveragePool', [s.input()], {}, slot);
    return keeps ? pool : s.add('Flatten', [pool], {});
  }
  if (axes.some((axis) => s.isFree(axis))) return undefined;
  const kernel_shape = [2, 3].map((axis) => (axes.includes(axis) ? shape[axis] : 1));
  const pool = s.add('AveragePool', [s.input()], { kernel_shape, strides: [1, 1], pads: [0, 0, 0, 0] }, slot);
  return keeps ? pool : s.add('Reshape', [pool], { shape: [0, 0, -1] });
}

function reduction(kind: (typeof REDUCTIONS)[number]): Reader {
  return (s) => {
    const given = s.list(1, 'axes') ?? [];
    if (given.length === 0) s.refuse('noop_with_empty_axes');
    const axes = given.length > 0 ? given.map((axis) => s.axis(axis)).sort() : range(s.shape().length);
    const keepdims = s.int('keepdims', 1) !== 0;
    const pool = kind === 'Mean' ? pooled(s, axes, keepdims) : undefined;
    return pool ?? s.add('Reduce', [s.input()], { kind, axes, keepdims });
  };
}

function softmax(name: 'Softmax' | 'LogSoftmax', ...traits: Trait[]): OpRecord<{ axis: number }> {
  const read: Reader = (s) => {
    const [x, shape, isOld] = [s.input(), s.shape(), s.opset < 13];
    const axis = s.axis(s.int('axis', isOld ? 1 : -1));
    const isLast = shape.every((size, later) => later <= axis || (size === 1 && !s.isFree(later)));
    if (!isOld || isLast) return s.add(name, [x], { axis });
    // Before opset 13, it spans all the axes from `axis` on.
    if (shape.some((_, later) => later >= axis && s.isFree(later)))
      throw new Error('it spans a free dimension');
    const kept = range(axis).fill(0);
    const rows =
      axis === 1
        ? s.add('Flatten', [x], {}, 'rows')
        : s.add('Reshape', [x], { shape: [...kept, -1] }, 'rows');
    const shares = s.add(name, [rows], { axis }, 'shares');
    return s.add('Reshape', [shares], { shape: [...kept, ...shape.slice(axis)] });
  };
  return op({
    attributes: z.strictObject({ axis: index }),
    arity: [1, 1],
    traits: ['squashes', 'rounds', ...traits],
    shape: ([x], { axis }) => (expectAxis(x, axis), x),
    axes: (sizes, { axis }) => keeping(sizes, { [axis]: undefined }, 'normalises across them'),
    constant(setting, { axis }) {
      if (name === 'LogSoftmax') return undefined;
      // Equal shares depend on how many there are.
      if (axis !== setting.axis)
        return setting.hasFreeSizes
          ? undefined
          : along(setting.axis, setting, () => 1 / setting.output[axis]);
      const evaluate = ([x]: Float32Array[]): Float32Array => {
        const top = x.reduce((most, value) => Math.max(most, value));
        const powers = Array.from(x, (value) => Math.exp(value - top));
        const total = sum(powers);
        return Float32Array.from(powers, (power) => power / total);
      };
      return { axis, evaluate };
    },
    read: { [name]: read },
  });
}

/** The traits of the arithmetic that runtimes know best. */
const COMMON: Trait[] = ['fuses', 'keepsLayout', 'computesInt8'];

export const ARITHMETIC = {
  Add: op({
    ...elementwise(
      2,
      (a, b) => a + b,
      { Add: folding('Add'), Sum: (s) => chain(s, 'Add'), Mean: mean },
      COMMON,
    ),
    variants: { Sum: ['broadcasts', 'fuses', 'keepsLayout'], Mean: ['broadcasts', 'averages'] },
    synonyms: ['Sum'],
  }),
  Sub: elementwise(2, (a, b) => a - b, { Sub: pair('Sub') }),
  Mul: elementwise(2, (a, b) => a * b, { Mul: folding('Mul') }, COMMON),
  Div: elementwise(2, (a, b) => a / b, { Div: pair('Div') }),
  Max: elementwise(2, Math.max, { Max: (s) => chain(s, 'Max') }),
  Min: elementwise(2, Math.min, { Min: (s) => chain(s, 'Min') }),
  PRelu: elementwise(2, (x, slope) => (x < 0 ? slope * x : x), {
    PRelu: (s) => s.add('PRelu', [s.input(), s.operand(1)], {}),
  }),
  Where: elementwise(
    3,
    (condition, a, b) => (condition ? a : b),
    {
      Where: (s) =>
        s.add(
          'Where',
          s.slots.map((slot) => s.operand(slot)),
          {},
        ),
    },
    ['streams'],
  ),
  Softmax: softmax('Softmax', 'streams'),
  LogSoftmax: softmax('LogSoftmax', 'streams'),
  Reduce: op({
    attributes: z.strictObject({
      kind: z.enum(REDUCTIONS),
      axes: z.array(index).min(1),
      keepdims: z.boolean(),
    }),
    arity: [1, 1],
    shape([x], { axes, keepdims }) {
      axes.forEach((axis) => expectAxis(x, axis));
      return x.flatMap((size, axis) => (axes.includes(axis) ? (keepdims ? 1 : []) : size));
    },
    axes: ({ inputs: [x] }, { axes, keepdims }) => ({
      links: x.flatMap((_, axis) => (axes.includes(axis) ? (keepdims ? [undefined] : []) : same(axis))),
      how: 'reduces across them',
    }),
    read: {
      ...Object.fromEntries(REDUCTIONS.map((kind) => [`Reduce${kind}`, reduction(kind)])),
      LpNormalization(s) {
        const along = {
          kind: s.int('p', 2) === 1 ? 'L1' : 'L2',
          axes: [s.axis(s.int('axis', -1))],
          keepdims: true,
        };
        // The runtime leaves a vector of zeros as it is.
        const length = s.add('Reduce', [s.input()], along, 'length');
        return s.add('Div', [s.input(), s.add('Clip', [length], { min: 1e-30, max: 3e38 }, 'positive')], {});
      },
    },
    traits: ['streams'],
    variants: { ReduceMean: ['averages', 'streams'], LpNormalization: ['rounds'] },
    write: (w, { kind, axes, keepdims }) =>
      writeReduction(w, `Reduce${kind}`, w.inputs[0], axes, Number(keepdims)),
  }),
};
