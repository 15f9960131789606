/** The functions of `backend/ops.ts`, each with a reference in plain loops over `{ shape, values }`. */
import * as tf from '@tensorflow/tfjs';
import * as ops from '../../src/backend/ops.js';
import { product, range, sum } from '../../src/support/numbers.js';

export const CASES = [];
const label = (value) => JSON.stringify(value);
const add = (name, shapes, run, reference) =>
  CASES.push({ name: `${name} of ${label(shapes)}`, shapes, run, reference });

/** The value at an index, with broadcasting. */
function at({ shape, values }, index) {
  const skipped = index.length - shape.length;
  return values[
    shape.reduce((flat, size, axis) => flat * size + (size === 1 ? 0 : index[skipped + axis]), 0)
  ];
}

function tabulate(shape, valueAt) {
  const steps = shape.map((_, axis) => product(shape.slice(axis + 1)));
  const indexOf = (flat) => shape.map((size, axis) => Math.floor(flat / steps[axis]) % size);
  return { shape, values: range(product(shape)).map((flat) => valueAt(indexOf(flat))) };
}

function broadcast(...shapes) {
  const rank = Math.max(...shapes.map(({ length }) => length));
  return range(rank).map((axis) => Math.max(...shapes.map((shape) => shape.at(axis - rank) ?? 1)));
}

const each =
  (rule) =>
  (...inputs) =>
    tabulate(broadcast(...inputs.map(({ shape }) => shape)), (index) =>
      rule(...inputs.map((x) => at(x, index))),
    );

function byRows({ shape, values }, rule) {
  const length = shape.at(-1);
  const rows = range(values.length / length).map((row) => values.slice(row * length, (row + 1) * length));
  return { shape, values: rows.flatMap((row) => rule(row)) };
}

function total(count, term) {
  let result = 0;
  for (let i = 0; i < count; i++) result += term(i);
  return result;
}

/** By the series e^(−x²) · Σ 2ⁿ x^(2n+1) / (2n+1)!!. */
function erf(x) {
  if (Math.abs(x) > 6) return Math.sign(x);
  let result = 0;
  for (let n = 0, term = x; n < 200; n++, term *= (2 * x * x) / (2 * n + 1)) result += term;
  return (2 / Math.sqrt(Math.PI)) * Math.exp(-x * x) * result;
}

const softplus = (x) => Math.max(x, 0) + Math.log1p(Math.exp(-Math.abs(x)));

/** `reach` is the largest size of x whose result and slope a float32 holds. */
export const CURVES = [
  { curve: 'gelu', exact: (x) => 0.5 * x * (1 + erf(x / Math.SQRT2)) },
  {
    curve: 'geluTanh',
    exact: (x) => 0.5 * x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
  },
  { curve: 'silu', exact: (x) => x / (1 + Math.exp(-x)) },
  { curve: 'elu', exact: (x) => (x > 0 ? x : Math.expm1(x)) },
  { curve: 'elu', alpha: 1.7, exact: (x) => (x > 0 ? x : 1.7 * Math.expm1(x)) },
  { curve: 'softplus', exact: softplus },
  { curve: 'softsign', exact: (x) => x / (1 + Math.abs(x)) },
  { curve: 'mish', exact: (x) => x * Math.tanh(softplus(x)) },
  { curve: 'exp', exact: Math.exp, reach: 80 },
  { curve: 'log', exact: Math.log, isPositive: true },
  { curve: 'sqrt', exact: Math.sqrt, isPositive: true },
  { curve: 'reciprocal', exact: (x) => 1 / x },
  { curve: 'abs', exact: Math.abs },
  { curve: 'neg', exact: (x) => -x },
  { curve: 'sin', exact: Math.sin, reach: 1e6 },
  { curve: 'cos', exact: Math.cos, reach: 1e6 },
  ...[2, 3, -2].map((alpha) => ({ curve: 'power', alpha, exact: (x) => x ** alpha, reach: 1e12 })),
  ...[0.5, -0.5, 1.25].map((alpha) => ({
    curve: 'power',
    alpha,
    exact: (x) => x ** alpha,
    isPositive: true,
  })),
];

for (const [a, b, transposeB] of [
  [
    [5, 7],
    [7, 3],
  ],
  [
    [2, 5, 7],
    [7, 9],
  ],
  [[2, 3, 5, 7], [9, 7], true],
  [
    [5, 7],
    [3, 7, 2],
  ],
  [
    [5, 7],
    [1, 1, 7, 2],
  ],
  [
    [3, 1, 5, 7],
    [6, 7, 9],
  ],
  [[2, 1, 2, 1, 3, 4], [1, 3, 1, 2, 5, 4], true],
]) {
  add(
    `matMul${transposeB ? ', transposed,' : ''}`,
    [a, b],
    (x, y) => ops.matMul(x, y, transposeB),
    (x, y) =>
      tabulate(
        [...broadcast(a.slice(0, -2), b.slice(0, -2)), a.at(-2), b.at(transposeB ? -2 : -1)],
        (index) => {
          const [batch, [i, j]] = [index.slice(0, -2), index.slice(-2)];
          return total(
            a.at(-1),
            (p) => at(x, [...batch, i, p]) * at(y, [...batch, ...(transposeB ? [j, p] : [p, j])]),
          );
        },
      ),
  );
}

function softmax(row) {
  const powers = row.map(Math.exp);
  const whole = sum(powers);
  return powers.map((power) => power / whole);
}

for (const shape of [[1], [3, 2], [5, 8], [2, 1, 2, 1, 3, 7], [2, 301]]) {
  const wide = (row) => softmax(row.map((x) => 9 * x));
  add(
    'softmax',
    [shape],
    (x) => ops.softmax(tf.mul(x, 9)),
    (x) => byRows(x, wide),
  );
  add(
    'logSoftmax',
    [shape],
    (x) => ops.logSoftmax(tf.mul(x, 9)),
    (x) => byRows(x, (row) => wide(row).map(Math.log)),
  );
}

function normalise(x, { epsilon, centred, mask }) {
  return byRows(x, (row) => {
    const weights = mask ? [...mask] : row.map(() => 1);
    const mean = (values) => sum(values.map((value, i) => value * weights[i])) / sum(weights);
    const middle = centred ? mean(row) : 0;
    const spread = Math.sqrt(mean(row.map((value) => (value - middle) ** 2)) + epsilon);
    return row.map((value) => (value - middle) / spread);
  });
}

for (const shape of [[3], [70, 8], [2, 1, 2, 1, 3, 7], [2, 301]]) {
  const vector = shape.slice(-1);
  for (const centred of [true, false]) {
    for (const mask of [undefined, Float32Array.from(range(vector[0]), (i) => [1, 0, 0.25][i % 3])]) {
      const [norm, kind] = [{ epsilon: 0.01, centred, mask }, label({ centred, masked: Boolean(mask) })];
      add(
        `normalise ${kind}`,
        [shape],
        (x) => ops.normalise(x, norm),
        (x) => normalise(x, norm),
      );
      add(
        `layerNorm ${kind}`,
        centred ? [shape, vector, vector] : [shape, vector],
        (x, scale, offset) => ops.layerNorm(x, scale, offset, norm),
        (x, ...vectors) => each((y, scale, offset = 0) => y * scale + offset)(normalise(x, norm), ...vectors),
      );
    }
  }
}
add(
  'layerNorm',
  [[2, 3, 5], [3, 1], []],
  (x, scale, offset) => ops.layerNorm(x, scale, offset, { epsilon: 0.01, centred: true }),
  (x, ...rest) =>
    each((y, scale, offset) => y * scale + offset)(normalise(x, { epsilon: 0.01, centred: true }), ...rest),
);

for (const [batch, heads, queries, keys, size, bias] of [
  [1, 1, 1, 1, 1],
  [2, 3, 5, 7, 4],
  [6, 3, 3, 2, 3, [6, 1, 1, 2]],
  [2, 2, 5, 5, 9, [2, 5, 5]],
  [2, 2, 3, 5, 2, [2, 2, 3, 5]],
]) {
  const shapes = [queries, keys, keys].map((count) => [batch, count, heads * size]);
  add(
    'attention',
    bias ? [...shapes, bias] : shapes,
    (q, k, v, added) => ops.attention(q, k, v, { heads, scale: 0.7, bias: added }),
    (q, k, v, added) => {
      const scores = tabulate([batch, heads, queries, keys], ([n, h, i, j]) => {
        const dot = total(size, (c) => at(q, [n, i, h * size + c]) * at(k, [n, j, h * size + c]));
        return 0.7 * dot + (added ? at(added, [n, h, i, j]) : 0);
      });
      const p = byRows(scores, softmax);
      return tabulate(q.shape, ([n, i, c]) =>
        total(keys, (j) => at(p, [n, Math.floor(c / size), i, j]) * at(v, [n, j, c])),
      );
    },
  );
}

for (const [shape, axis] of [
  [[4], 0],
  [[4, 5], 0],
  [[2, 4, 3], 1],
  [[2, 1, 2, 1, 3, 4], -1],
]) {
  const indices = [2, 0, -1, 2, 2];
  add(
    `gather along ${axis}`,
    [shape],
    (x) => ops.gather(x, Int32Array.from(indices), axis),
    (x) =>
      tabulate(shape.with(axis, indices.length), (index) =>
        at(x, index.with(axis, (indices[index.at(axis)] + 4) % 4)),
      ),
  );
}

for (const shapes of [
  [
    [3, 7],
    [3, 7],
  ],
  [[], [9]],
  [[3, 1], [5]],
  [
    [2, 1, 3, 1, 2, 1],
    [1, 2, 1, 3, 1, 5],
  ],
]) {
  const wide = broadcast(...shapes);
  add(
    'broadcastTo',
    [shapes[0]],
    (x) => ops.broadcastTo(x, wide),
    (x) => tabulate(wide, (index) => at(x, index)),
  );
  add('maximum', shapes, ops.maximum, each(Math.max));
  add('minimum', shapes, ops.minimum, each(Math.min));
  add(
    'tf.sub',
    shapes,
    tf.sub,
    each((a, b) => a - b),
  );
  add(
    'tf.mul',
    shapes,
    tf.mul,
    each((a, b) => a * b),
  );
  add(
    'tf.div',
    shapes,
    (a, b) => tf.div(a, tf.add(b, 2)),
    each((a, b) => a / (b + 2)),
  );
  for (const shape of [[wide.at(-1)], [2, ...wide.map(() => 1)]]) {
    const flags = { shape, values: range(product(shape)).map((i) => i % 2) };
    add(
      `where, by ${label(shape)},`,
      shapes,
      (a, b) => ops.where(tf.tensor(flags.values, shape), a, b),
      (a, b) => each((flag, x, y) => (flag ? x : y))(flags, a, b),
    );
  }
}

for (const [shape, axes] of [
  [[9], [0]],
  [[3, 6, 5], [1]],
  [[3, 6, 5], [-1]],
  [
    [2, 3, 2, 3, 2, 5],
    [0, 2, 3, 5],
  ],
]) {
  const isReduced = (axis) => axes.includes(axis) || axes.includes(axis - shape.length);
  const [kept, gone] = [false, true].map((wanted) =>
    shape.map((size, axis) => (isReduced(axis) === wanted ? size : 1)),
  );
  const reduced = (rule) => (x) =>
    tabulate(kept, (index) =>
      rule(
        tabulate(gone, (inner) =>
          at(
            x,
            index.map((i, axis) => i + inner[axis]),
          ),
        ).values,
      ),
    );
  add(
    `reduceMax over ${axes}`,
    [shape],
    (x) => ops.reduceMax(x, axes),
    reduced((values) => Math.max(...values)),
  );
  add(`tf.sum over ${axes}`, [shape], (x) => tf.sum(x, axes, true), reduced(sum));
  add(
    `tf.mean over ${axes}`,
    [shape],
    (x) => tf.mean(x, axes, true),
    reduced((values) => sum(values) / values.length),
  );
}

for (const [filter, settings] of [
  [[2, 2, 3, 4], { strides: [2, 2] }],
  [[3, 3, 5, 4], { strides: [2, 2], pads: [1, 1, 1, 1], output_padding: [1, 1] }],
  [[3, 2, 3, 4], { pads: [1, 0, 0, 1] }],
  [[1, 2, 3, 4], { strides: [3, 2], output_padding: [2, 1] }],
  [[2, 3, 3, 4], { strides: [1, 2], dilations: [2, 3], pads: [0, 2, 1, 0], group: 2 }],
  [[4, 3, 1, 4], { strides: [2, 3], pads: [1, 1, 1, 1], group: 4 }],
  [[2, 3, 2, 4], { strides: [2, 1], dilations: [2, 1], output_padding: [1, 0], group: 4 }],
]) {
  const window = {
    strides: [1, 1],
    pads: [0, 0, 0, 0],
    dilations: [1, 1],
    group: 1,
    output_padding: [0, 0],
    ...settings,
  };
  const { strides, pads, dilations, group, output_padding } = window;
  const [shape, [height, width, outputs, inputs]] = [[2, 3, 2, 4], filter];
  const sizes = [0, 1].map((axis) => {
    const reach = strides[axis] * (shape[1 + axis] - 1) + dilations[axis] * (filter[axis] - 1) + 1;
    return reach + output_padding[axis] - pads[axis] - pads[2 + axis];
  });
  add(
    `convolveTransposed ${label(settings)}`,
    [shape, filter],
    (x, w) => ops.convolveTransposed(x, w, window),
    (x, w) =>
      tabulate([2, ...sizes, outputs * group], ([n, oy, ox, c]) =>
        total(height * width, (tap) => {
          const taps = [Math.floor(tap / width), tap % width];
          const from = [oy, ox].map(
            (to, axis) => (to + pads[axis] - taps[axis] * dilations[axis]) / strides[axis],
          );
          if (!from.every((i, axis) => Number.isInteger(i) && i >= 0 && i < shape[1 + axis])) return 0;
          const first = (Math.floor(c / outputs) * inputs) / group;
          return total(
            inputs / group,
            (i) => at(x, [n, ...from, first + i]) * at(w, [...taps, c % outputs, first + i]),
          );
        }),
      ),
  );
}
