/** Norms. Those across channels leave the closed ones out of their statistics, so that channels can be cut. */
import { z } from 'zod';
import { product, range } from '../../support/numbers.js';
import {
  filled,
  floatAttributes,
  keeping,
  op,
  overMaps,
  size,
  writeReduction,
  type Reading,
  type Term,
  type Writing,
} from './record.js';
import { expectAxis, expectShape, type Shape } from './sizes.js';

const epsilon = z.number().nonnegative();

function normalised([x, ...vectors]: Shape[], axis: number): Shape {
  expectAxis(x, axis);
  for (const vector of vectors) expectShape('a parameter', vector, [x[axis]]);
  return x;
}

/** The scale and any offset, with one value for each of `count` channels, of which `given` have their own. */
function vectorsOf(s: Reading, count: number): string[] {
  return s.slots
    .filter((slot) => slot > 0 && s.has(slot))
    .map((slot) => {
      const { values } = s.tensor(slot);
      const each = new Float32Array(count).map((_, at) => values[Math.floor((at * values.length) / count)]);
      return s.weight(slot, { shape: [count], values: each });
    });
}

function layerNorm(s: Reading, rms?: true): string {
  const [shape, axis] = [s.shape(), s.axis(s.int('axis', -1))];
  const [count, attributes] = [product(shape.slice(axis)), { axis, epsilon: s.float('epsilon', 1e-5), rms }];
  if (s.slots.some((slot) => slot > 0 && s.has(slot) && ![1, count].includes(product(s.shape(slot)))))
    throw new Error('its parameters broadcast');
  if (axis === shape.length - 1)
    return s.add('LayerNormalization', [s.input(), ...vectorsOf(s, count)], attributes);
  if (shape.some((_, later) => later >= axis && s.isFree(later)))
    throw new Error('it spans a free dimension');
  const kept = range(axis).fill(0);
  const rows = s.add('Reshape', [s.input()], { shape: [...kept, -1] }, 'rows');
  const result = s.add('LayerNormalization', [rows, ...vectorsOf(s, count)], attributes, 'normalised');
  return s.add('Reshape', [result], { shape: [...kept, ...shape.slice(axis)] });
}

/** Multiplies by the node's scale and adds its offset, along `axis`. */
function writeAffine(w: Writing, y: Term, axis: number): Term {
  const ones = range(w.output.length - 1 - axis).fill(1);
  return w.inputs.slice(1).reduce((value, vector, slot) => {
    const spread =
      ones.length === 0
        ? vector
        : w.derived(vector, 'spread', [...vector.shape, ...ones], (read) => read(vector));
    return w.op(slot === 0 ? 'Mul' : 'Add', [value, spread]);
  }, y);
}

export const NORMS = {
  BatchNormalization: op({
    attributes: z.strictObject({ epsilon: z.number().positive() }),
    arity: [5, 5],
    weights: ['scale', 'offset', 'mean', 'variance'],
    traits: ['affine', 'rounds', 'fuses', 'keepsLayout'],
    shape: (inputs) => normalised(inputs, 1),
    axes: (sizes) => keeping(sizes),
    constant({ axis }, attributes) {
      const evaluate = ([x, scale, offset, mean, variance]: Float32Array[]): Float32Array =>
        x.map(
          (value, c) =>
            ((value - mean[c]) * scale[c]) / Math.sqrt(variance[c] + attributes.epsilon) + offset[c],
        );
      return axis === 1 ? { axis, evaluate } : undefined;
    },
    read: {
      BatchNormalization(s) {
        s.refuse('training_mode');
        const vectors = [1, 2, 3, 4].map((slot) => s.weight(slot));
        return s.add('BatchNormalization', [s.input(), ...vectors], { epsilon: s.float('epsilon', 1e-5) });
      },
    },
    write: (w, attributes) => w.op('BatchNormalization', w.inputs, floatAttributes(attributes)),
  }),
  /** Along `axis` alone. With `rms`, the mean stays. */
  LayerNormalization: op({
    attributes: z.strictObject({ axis: size, epsilon, rms: z.literal(true).optional() }),
    arity: [2, 3],
    weights: ['scale', 'offset'],
    traits: ['followsOpset', 'rounds', 'streams'],
    shape: (inputs, { axis }) => normalised(inputs, axis),
    axes: (sizes, { axis }) => keeping(sizes, { [axis]: { kind: 'same', from: [[0, axis]], parts: 1 } }),
    read: { LayerNormalization: (s) => layerNorm(s), RMSNormalization: (s) => layerNorm(s, true) },
    write(w, { axis, epsilon: float, rms }) {
      const [[x], isLast] = [w.inputs, axis === w.output.length - 1];
      if (isLast && !rms && w.opset >= 17)
        return w.op('LayerNormalization', w.inputs, { axis: -1, epsilon: { float } });
      // ONNX Runtime fuses exactly this spelling.
      const mean = (of: Term): Term => writeReduction(w, 'ReduceMean', of, [isLast ? -1 : axis]);
      const centred = rms ? x : w.op('Sub', [x, mean(x)]);
      const variance = mean(w.op('Pow', [centred, w.scalar('two', 2)]));
      const padded = w.op('Add', [variance, w.scalar('epsilon', float)], {}, variance.shape);
      return writeAffine(w, w.op('Div', [centred, w.op('Sqrt', [padded], {}, variance.shape)]), axis);
    },
  }),
  /** Over each of `groups` runs of channels, with all their positions. Without `groups`, each channel is one. */
  GroupNormalization: op({
    attributes: z.strictObject({ groups: size.optional(), epsilon }),
    arity: [3, 3],
    weights: ['scale', 'offset'],
    traits: ['rounds', 'streams'],
    shape(inputs, { groups = 1 }) {
      if (inputs[0][1] % groups !== 0)
        throw new Error(`${inputs[0][1]} channels do not split into ${groups} groups`);
      return normalised(inputs, 1);
    },
    axes: (_, { groups }) => overMaps({ kind: 'same', from: [[0, 1]], parts: groups }),
    read: {
      InstanceNormalization: (s) =>
        s.add('GroupNormalization', [s.input(), s.weight(1), s.weight(2)], {
          epsilon: s.float('epsilon', 1e-5),
        }),
      GroupNormalization: (s) =>
        s.add('GroupNormalization', [s.input(), ...vectorsOf(s, s.shape()[1])], {
          groups: s.int('num_groups', 1),
          epsilon: s.float('epsilon', 1e-5),
        }),
    },
    write(w, { groups, epsilon: float }) {
      if (!groups) return w.op('InstanceNormalization', w.inputs, { epsilon: { float } });
      const [x] = w.inputs;
      const shape = [x.shape[0], groups, product(x.shape.slice(1)) / groups];
      const runs = w.op('Reshape', [x, w.ints('groups', [0, groups, -1])], {}, shape);
      const plain = [1, 0].map((value) => w.floats('plain', [groups], [...filled([groups], value).values]));
      const y = w.op('InstanceNormalization', [runs, ...plain], { epsilon: { float } }, shape);
      return writeAffine(w, w.op('Reshape', [y, w.shapeOf(x)]), 1);
    },
  }),
};
