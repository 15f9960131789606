/** Functions of one number. */
import { z } from 'zod';
import { clamp } from '../../support/numbers.js';
import { floatAttributes, keeping, none, op, type OpRecord, type Reading, type Trait } from './record.js';

/** JSON holds no infinity. */
export const FLOAT_MAX = 3.4028234663852886e38;

/** Abramowitz and Stegun, 7.1.26: within 1.5e-7. */
function erf(x: number): number {
  const t = 1 / (1 + 0.3275911 * Math.abs(x));
  const terms = [1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592];
  return Math.sign(x) * (1 - terms.reduce((total, term) => (total + term) * t, 0) * Math.exp(-x * x));
}

/** GELU's approximation is x · (1 + tanh(slope · (x + cube · x³))) / 2. */
export const GELU_TANH = { slope: Math.sqrt(2 / Math.PI), cube: 0.044715 };

const softplus = (x: number): number => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x)));

type Unary<A> = Pick<OpRecord<A>, 'attributes' | 'pointwise'> & Partial<OpRecord<A>>;

function unary<A>(record: Unary<A>): OpRecord<A> {
  return op<A>({ arity: [1, 1], shape: ([x]) => x, axes: (sizes) => keeping(sizes), ...record });
}

/** One that ONNX has under `name`, with float attributes that have these defaults. */
function curve<Key extends string = never>(
  name: string,
  rule: (x: number, attributes: Record<Key, number>) => number,
  {
    defaults,
    ...more
  }: { defaults?: Record<Key, number> } & Pick<OpRecord<unknown>, 'traits' | 'since'> = {},
): OpRecord<Record<Key, number>> {
  const entries = Object.entries<number>(defaults ?? {});
  const each = <T>(value: (key: string, fallback: number) => T): Record<string, T> =>
    Object.fromEntries(entries.map(([key, fallback]) => [key, value(key, fallback)]));
  const read = (s: Reading): string =>
    s.add(
      name,
      [s.input()],
      each((key, fallback) => s.float(key, fallback)),
    );
  return unary<Record<Key, number>>({
    attributes: z.strictObject(each(() => z.number())) as z.ZodType as z.ZodType<Record<Key, number>>,
    pointwise: (attributes) => (x) => rule(x, attributes),
    read: { [name]: read },
    write: (w, attributes) => w.op(name, w.inputs, floatAttributes(attributes)),
    ...more,
  });
}

const fuses: Pick<OpRecord<unknown>, 'traits'> = { traits: ['fuses'] };
/** The traits of the activations that runtimes know best. */
const COMMON: Trait[] = ['fuses', 'keepsLayout'];
const keepsZero: Pick<OpRecord<unknown>, 'traits'> = { traits: [...COMMON, 'keepsZero'] };

export const ACTIVATIONS = {
  Relu: curve('Relu', (x) => Math.max(x, 0), keepsZero),
  Sigmoid: curve('Sigmoid', (x) => 1 / (1 + Math.exp(-x)), {
    traits: [...COMMON, 'squashes', 'computesInt8'],
  }),
  HardSigmoid: curve('HardSigmoid', (x, { alpha, beta }) => clamp(alpha * x + beta, 0, 1), {
    traits: COMMON,
    defaults: { alpha: 0.2, beta: 0.5 },
  }),
  HardSwish: curve('HardSwish', (x) => x * clamp(x / 6 + 0.5, 0, 1), { ...keepsZero, since: () => 14 }),
  LeakyRelu: curve('LeakyRelu', (x, { alpha }) => (x < 0 ? alpha * x : x), {
    traits: [...COMMON, 'keepsZero', 'computesInt8'],
    defaults: { alpha: 0.01 },
  }),
  Tanh: curve('Tanh', Math.tanh, keepsZero),
  Erf: curve('Erf', erf, fuses),
  Elu: curve('Elu', (x, { alpha }) => (x < 0 ? alpha * Math.expm1(x) : x), {
    ...fuses,
    defaults: { alpha: 1 },
  }),
  Selu: curve('Selu', (x, { alpha, gamma }) => gamma * (x < 0 ? alpha * Math.expm1(x) : x), {
    ...fuses,
    defaults: { alpha: 1.67326319217681884765625, gamma: 1.05070102214813232421875 },
  }),
  Celu: curve('Celu', (x, { alpha }) => (x < 0 ? alpha * Math.expm1(x / alpha) : x), {
    ...fuses,
    defaults: { alpha: 1 },
  }),
  Softplus: curve('Softplus', softplus, fuses),
  Softsign: curve('Softsign', (x) => x / (1 + Math.abs(x))),
  Mish: curve('Mish', (x) => x * Math.tanh(softplus(x)), { ...fuses, since: () => 18 }),
  Exp: curve('Exp', Math.exp, fuses),
  Log: curve('Log', Math.log, fuses),
  Sqrt: curve('Sqrt', Math.sqrt, fuses),
  Reciprocal: curve('Reciprocal', (x) => 1 / x, fuses),
  Abs: curve('Abs', Math.abs, fuses),
  Neg: curve('Neg', (x) => -x, fuses),
  Sin: curve('Sin', Math.sin),
  Cos: curve('Cos', Math.cos),
  Clip: unary({
    attributes: z.strictObject({ min: z.number(), max: z.number() }),
    ...keepsZero,
    pointwise: (bounds) => (x) => clamp(x, bounds.min, bounds.max),
    read: {
      Clip: (s) =>
        s.add('Clip', [s.input()], {
          min: s.scalar(1, 'min', -FLOAT_MAX),
          max: s.scalar(2, 'max', FLOAT_MAX),
        }),
    },
    write: (w, { min, max }) => w.op('Clip', [...w.inputs, w.scalar('min', min), w.scalar('max', max)]),
  }),
  Pow: unary({
    attributes: z.strictObject({ exponent: z.number() }),
    ...fuses,
    pointwise: (power) => (x) => x ** power.exponent,
    read: { Pow: (s) => s.add('Pow', [s.input()], { exponent: s.scalar(1, '', NaN) }) },
    write: (w, { exponent }) => w.op('Pow', [...w.inputs, w.scalar('exponent', exponent)]),
  }),
  Gelu: unary({
    attributes: z.strictObject({ approximate: z.enum(['none', 'tanh']) }),
    traits: ['followsOpset', 'fuses'],
    pointwise: ({ approximate }) => {
      const { slope, cube } = GELU_TANH;
      return (x) =>
        (x / 2) *
        (1 + (approximate === 'none' ? erf(x / Math.SQRT2) : Math.tanh(slope * (x + cube * x ** 3))));
    },
    read: {
      Gelu: (s) => s.add('Gelu', [s.input()], { approximate: s.oneOf('approximate', 'none', 'tanh') }),
    },
    write(w, { approximate }) {
      if (w.opset >= 20) return w.op('Gelu', w.inputs, { approximate });
      // ONNX Runtime fuses exactly these spellings.
      const [x] = w.inputs;
      const by = (type: string, term: typeof x, value: number): typeof x =>
        w.op(type, [term, w.scalar('operand', value)]);
      const inner = (): typeof x =>
        by('Mul', w.op('Add', [x, by('Mul', by('Pow', x, 3), GELU_TANH.cube)]), GELU_TANH.slope);
      const step = approximate === 'none' ? w.op('Erf', [by('Div', x, Math.SQRT2)]) : w.op('Tanh', [inner()]);
      const doubled = by('Add', step, 1);
      return approximate === 'none'
        ? by('Mul', w.op('Mul', [x, doubled]), 0.5)
        : w.op('Mul', [by('Mul', x, 0.5), doubled]);
    },
  }),
  /** From any type of number to float32. */
  Cast: unary({
    attributes: none,
    traits: ['passes', 'streams'],
    pointwise: () => (x) => x,
    read: { Cast: cast, CastLike: cast },
    write: (w) => w.op('Cast', w.inputs, { to: 1 }),
  }),
};

/** Only nodes that give floats are read at all. */
function cast(s: Reading): string {
  return s.isFloat(0) ? s.input() : s.add('Cast', [s.numbers(0)], {});
}
