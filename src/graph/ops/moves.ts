/** Ops that move values between axes, join them or pick some. */
import { z } from 'zod';
import { clamp, product, range, sum } from '../../support/numbers.js';
import {
  along,
  broadcasting,
  filled,
  index,
  keeping,
  none,
  op,
  same,
  size,
  sized,
  swapped,
  unchanged,
  withSizes,
  type AxisRule,
  type Link,
  type Place,
  type Reading,
  type Size,
  type Sizes,
} from './record.js';
import {
  atRank,
  broadcast,
  expectAxis,
  expectRank,
  expectShape,
  formatShape,
  reshaped,
  sameShape,
  segmentsOf,
  type Shape,
} from './sizes.js';

/** Past the end of any axis. */
const OPEN_END = 2 ** 31 - 1;
/** The least that exporters write for that. */
export const FAR_END = 1e9;

/** `fixed` are the axes of the result that cannot be cut. */
function regrouping({ inputs: [x], output }: Sizes, keepsBatch: boolean, fixed: Shape = []): AxisRule {
  const links: (Link | undefined)[] = [];
  for (const { from, to } of segmentsOf(x, output)) {
    const isKept =
      from.length === 1 && to.length === 1 && (to[0] > 0 || keepsBatch) && !fixed.includes(to[0]);
    const sizes = to.map((axis) => output[axis]);
    links[to[0]] = isKept
      ? same(from[0])
      : { kind: 'regroups', from, sizes, fixed: fixed.map((axis) => axis - to[0]) };
  }
  // Axes of size 1 that come or go behind the batch leave it alone.
  if (keepsBatch && product(output) === 1) links[0] = same(0);
  return { links, how: 'regroups them' };
}

/** Channels-last exporters take a pooled vector through other axes and back. Going straight saves those nodes. */
function shortcut(s: Reading): string | undefined {
  const [origin, to] = [s.beforeViews(), s.resultShape()];
  const isColumn = (shape: Shape): boolean =>
    shape[0] === 1 && shape[1] === to[1] && product(shape.slice(2)) === 1;
  const isFixed = to.every((_, axis) => axis === 0 || !s.resultSize(axis).computed);
  if (origin.value === s.input() || !isColumn(to) || !isColumn(origin.shape) || !isFixed) return undefined;
  if (to.length === 2) return s.add('Flatten', [origin.value], {});
  return s.add('Reshape', [origin.value], { shape: [0, 0, ...to.slice(2)] });
}

/** Gives `x` the shape of the node's result. `given` is the file's target, whose 0 and -1 hold for any sizes. */
function reshape(s: Reading, given: Size[] = [], x = s.input(), from = s.shape()): string {
  const to = s.resultShape();
  const keeps = (axis: number): boolean => to[axis] === from[axis] && s.keeps(axis);
  if (to.length === from.length && to.every((_, axis) => keeps(axis))) return x;
  const straight = x === s.input() ? shortcut(s) : undefined;
  if (straight) return straight;
  if (to.length === 2 && from[0] === 1 && keeps(0)) return s.add('Flatten', [x], {});
  const sizes = to.map((_, axis): Size => {
    const own = s.resultSize(axis, axis < given.length ? [1, axis] : undefined);
    if (keeps(axis) && (axis < 2 || own.computed)) return { size: 0 };
    return given[axis]?.size <= 0 && !given[axis].computed ? given[axis] : own;
  });
  // One size that is free need not be computed, if it can take the place of the -1.
  const open = range(to.length).filter((axis) => sizes[axis].size === -1 || sizes[axis].computed);
  const free = open.filter((axis) => s.resultSize(axis).computed);
  if (free.length === 1) for (const axis of open) sizes[axis] = { size: axis === free[0] ? -1 : to[axis] };
  const { list, more, ...rest } = withSizes(sizes);
  return s.add('Reshape', [x, ...more], { shape: list, ...rest });
}

/** The positions from `start` to `end` along an axis, either of which may count from the end or be computed. */
function sliceAlong(
  s: Reading,
  x: string,
  axis: number,
  bounds: Size[],
  step: number,
  slot: number | string,
): string {
  const length = s.shape()[axis];
  const [start, end] = bounds.map((bound) =>
    clamp(bound.size < 0 ? bound.size + length : bound.size, 0, length),
  );
  const { list, more, ...rest } = withSizes(bounds);
  const isOpen = s.isFree(axis) || more.length > 0;
  const stated = isOpen && { stated: list.map((bound) => clamp(bound, -OPEN_END, OPEN_END)), ...rest };
  return s.add('Slice', [x, ...more], { axis, start, end, step, ...stated }, slot);
}

function slice(s: Reading): string {
  const [starts, ends] = [s.sizes(1, 'starts')!, s.sizes(2, 'ends')!];
  const [axes = range(starts.length), steps = []] = [s.list(3, 'axes'), s.list(4, 'steps')];
  if (steps.some((step) => step < 0)) throw new Error('it has negative steps');
  const cuts = range(axes.length).filter((at) => {
    const [axis, start, end] = [s.axis(axes[at]), starts[at], ends[at]];
    // A fixed bound may lie beyond all the sizes that were tried. One on the batch is no reason to keep examples apart.
    const isBounded = (!start.computed && start.size !== 0) || (!end.computed && end.size < FAR_END);
    return !s.keeps(axis) || (axis > 0 && s.isFree(axis) && isBounded);
  });
  return cuts.reduce(
    (x, at) =>
      sliceAlong(
        s,
        x,
        s.axis(axes[at]),
        [starts[at], ends[at]],
        steps[at] ?? 1,
        at === cuts.at(-1) ? 0 : 'cut',
      ),
    s.input(),
  );
}

function split(s: Reading): string[] {
  if (s.outputCount === 1) return [s.input()];
  const axis = s.axis(s.int('axis', 0));
  if (s.isFree(axis)) throw new Error('it splits a free dimension');
  const sizes = range(s.outputCount).map((slot) => s.resultShape(slot)[axis]);
  return sizes.map((length, slot) => {
    const start = sum(sizes.slice(0, slot));
    return s.add('Slice', [s.input()], { axis, start, end: start + length, step: 1 }, slot);
  });
}

function gather(s: Reading): string {
  const axis = s.axis(s.int('axis', 0));
  if (s.isConstant(0) && axis === 0 && s.shape().length === 2)
    return s.add('Embedding', [s.numbers(1), s.weight(0, swapped(s.tensor(0)))], { axis: s.shape(1).length });
  // PyTorch writes a change of memory format this way.
  const whole = s.unflattened();
  if (whole) return whole;
  const indices = s.list(1, '')!;
  if (s.shape(1).length === 1) {
    if (s.isFree(axis) && indices.some((at) => at < 0))
      throw new Error('it counts from the end of a free dimension');
    return s.add('Gather', [s.input()], {
      axis,
      indices: indices.map((at) => (at < 0 ? at + s.shape()[axis] : at)),
    });
  }
  expectRank('an index', s.shape(1), 0);
  const bounds = [{ size: indices[0] }, { size: indices[0] + 1 || OPEN_END }];
  return reshape(s, [], sliceAlong(s, s.input(), axis, bounds, 1, 'picked'), s.shape().with(axis, 1));
}

function expand(s: Reading): string {
  const [to, from] = [s.resultShape(), atRank(s.shape(), s.resultShape().length)];
  const offset = to.length - s.shape().length;
  const given = s.sizes(1, '')!.length;
  const sizes = to.map((_, axis): Size => {
    const place: Place = [1, axis - to.length + given];
    return axis >= offset && s.keeps(axis, axis - offset)
      ? { size: 1 }
      : s.resultSize(axis, place[1] < 0 ? undefined : place);
  });
  const { list: shape, more, ...rest } = withSizes(sizes);
  if (more.length > 0 || s.isConstant(0) || offset > 0)
    return s.add('Expand', [s.input(), ...more], { shape, ...rest });
  // As a sum, it lets the axis that it makes be cut.
  return sameShape(from, to) ? s.input() : s.add('Add', [s.input(), s.weight(1, filled(shape, 0))], {});
}

function tile(s: Reading): string {
  const repeats = s.list(1, '')!;
  const axes = range(repeats.length).filter((axis) => repeats[axis] !== 1);
  return axes.reduce(
    (x, axis) =>
      s.add(
        'Concat',
        range(repeats[axis]).map(() => x),
        { axis },
        axis === axes.at(-1) ? 0 : 'tiled',
      ),
    s.input(),
  );
}

export const MOVES = {
  /** Along axis 1, unless it has an axis. With one input it is the identity. */
  Concat: op({
    attributes: z.strictObject({ axis: index.optional() }),
    arity: [1, Infinity],
    traits: ['keepsLayout', 'streams', 'computesInt8'],
    variants: { Tile: [] },
    shape(inputs, { axis = 1 }) {
      if (inputs.length === 1) return inputs[0];
      expectAxis(inputs[0], axis);
      for (const input of inputs) expectShape('an input', input, inputs[0].with(axis, input[axis]));
      return inputs[0].with(axis, sum(inputs.map((input) => input[axis])));
    },
    axes(sizes, { axis = 1 }) {
      const stacks: Link = { kind: 'stacks', from: sizes.inputs.map((_, slot) => [slot, axis]) };
      return { links: broadcasting(sizes).links.map((link, own) => (own === axis ? stacks : link)) };
    },
    constant: (setting, { axis = 1 }) =>
      axis === setting.axis && !setting.inputs.some((_, slot) => setting.isStored(slot))
        ? { axis, evaluate: (inputs) => Float32Array.from(inputs.flatMap((x) => [...x])) }
        : undefined,
    read: {
      Concat(s) {
        const isEmpty = (slot: number): boolean =>
          s.shape(slot).some((length, axis) => length === 0 && !s.isFree(axis, slot));
        const inputs = s.slots.filter((slot) => !isEmpty(slot)).map((slot) => s.input(slot));
        const axis = s.axis(s.int('axis', 1));
        return inputs.length === 1 ? inputs[0] : s.add('Concat', inputs, axis === 1 ? {} : { axis });
      },
      Tile: tile,
    },
    write(w, { axis = 1 }) {
      if (axis >= w.output.length) return w.op('Identity', w.inputs);
      // A stored operand has one row for all the examples of a batch.
      const inputs = w.inputs.map((x) => {
        const shape = x.shape.with(0, w.output[0]);
        return axis === 0 || sameShape(shape, x.shape)
          ? x
          : w.op(
              'Expand',
              [
                x,
                w.ints(
                  'rows',
                  shape.map((each, at) => (at ? 1 : each)),
                ),
              ],
              {},
              shape,
            );
      });
      return w.op('Concat', inputs, { axis });
    },
  }),
  Flatten: op({
    attributes: none,
    arity: [1, 1],
    traits: ['commutes'],
    shape: ([x]) => [x[0], product(x.slice(1))],
    axes: ({ inputs: [x], output }) => ({
      links: [same(0), { kind: 'regroups', from: range(x.length).slice(1), sizes: [output[1]] }],
      how: 'regroups them',
    }),
    constant({ axis, ...sizes }) {
      const [x] = sizes.inputs;
      return along(1, sizes, ([values], at) => values[Math.floor(at / product(x.slice(axis + 1))) % x[axis]]);
    },
    write: (w) => w.op('Flatten', w.inputs, { axis: 1 }),
  }),
  /** 0 copies a size of the input, and -1 takes the rest. */
  Reshape: op({
    attributes: z.strictObject({ shape: z.array(z.int().min(-1)), sized }),
    arity: [1, 1],
    traits: ['rearranges', 'passes', 'view', 'movesInt8'],
    shape: ([x], { shape }) => reshaped(x, shape),
    axes: (sizes, attributes) => regrouping(sizes, attributes.shape[0] === 0, attributes.sized),
    cut(attributes, { inputs: [x], output }) {
      const holds = (entry: number, axis: number): boolean =>
        entry === -1 || (entry === 0 && x[axis] === output[axis]);
      return {
        ...attributes,
        shape: attributes.shape.map((entry, axis) => (holds(entry, axis) ? entry : output[axis])),
      };
    },
    constant: (setting, { shape }) => (shape[1] === 0 ? unchanged(setting) : undefined),
    read: {
      Reshape: (s) => reshape(s, s.sizes(1, 'shape')),
      Flatten: (s) => reshape(s),
      Squeeze: (s) => reshape(s),
      Unsqueeze: (s) => reshape(s),
    },
    write: (w, attributes) =>
      w.op('Reshape', [...w.inputs, w.sizes('shape', attributes.shape, attributes.sized)]),
  }),
  Transpose: op({
    attributes: z.strictObject({ perm: z.array(index) }),
    arity: [1, 1],
    traits: ['rearranges', 'passes', 'streams', 'movesInt8'],
    shape([x], { perm }) {
      if (sameShape(perm.toSorted(), range(x.length))) return perm.map((axis) => x[axis]);
      throw new Error(`it cannot put the axes of ${formatShape(x)} in the order [${perm.join(', ')}]`);
    },
    axes: (_, { perm }) => ({ links: perm.map(same), how: 'moves them to another axis' }),
    constant: ({ axis }, { perm }) => ({ axis: perm.indexOf(axis), evaluate: ([x]) => x }),
    read: {
      Transpose(s) {
        const all = range(s.shape().length);
        const perm = s.ints('perm') ?? all.toReversed();
        return sameShape(perm, all) ? s.input() : (shortcut(s) ?? s.add('Transpose', [s.input()], { perm }));
      },
    },
  }),
  /** Along a free dimension, `stated` has the start and the end as ONNX counts them. */
  Slice: op({
    attributes: z.strictObject({
      axis: index,
      start: index,
      end: index,
      step: size,
      stated: z.array(z.int()).length(2).optional(),
      sized,
    }),
    arity: [1, 1],
    traits: ['rearranges', 'streams', 'movesInt8'],
    shape([x], { axis, start, end, step }) {
      expectAxis(x, axis);
      if (start < end && end <= x[axis]) return x.with(axis, Math.ceil((end - start) / step));
      throw new Error(`it cannot take ${start} to ${end} from axis ${axis} of ${formatShape(x)}`);
    },
    axes: (sizes, { axis, start, step, stated }) =>
      keeping(
        sizes,
        { [axis]: step === 1 && !stated ? { kind: 'picks', axis, start } : undefined },
        'picks them by position',
      ),
    cut: (attributes, { inputs: [x], output, skipped }, before) =>
      x[attributes.axis] === before.inputs[0][attributes.axis]
        ? attributes
        : { ...attributes, start: skipped, end: skipped + output[attributes.axis] },
    constant: (setting, { axis, start, step }) =>
      along(setting.axis, setting, ([x], at) => x[axis === setting.axis ? start + at * step : at]),
    read: { Slice: slice, Split: split },
    write(w, { axis, start, end, step, stated = [start, end], sized: computed = [] }) {
      const bounds = ['start', 'end'].map((label, at) =>
        w.sizes(label, [stated[at]], computed.includes(at) ? [0] : []),
      );
      return w.op('Slice', [
        ...w.inputs,
        ...bounds,
        w.ints('axis', [axis]),
        ...(step > 1 ? [w.ints('step', [step])] : []),
      ]);
    },
  }),
  Gather: op({
    attributes: z.strictObject({ axis: index, indices: z.array(index).min(1) }),
    arity: [1, 1],
    traits: ['streams'],
    shape([x], { axis, indices }) {
      expectAxis(x, axis);
      if (indices.every((at) => at < x[axis])) return x.with(axis, indices.length);
      throw new Error(`its indices lie beyond axis ${axis} of ${formatShape(x)}`);
    },
    axes: (sizes, { axis }) => keeping(sizes, { [axis]: undefined }, 'picks them by position'),
    read: { Gather: gather },
    write: (w, { axis, indices }) => w.op('Gather', [...w.inputs, w.ints('indices', indices)], { axis }),
  }),
  /** `shape` has 1 for the axes that stay. */
  Expand: op({
    attributes: z.strictObject({ shape: z.array(size), sized }),
    arity: [1, 1],
    traits: ['streams'],
    shape: ([x], { shape }) => broadcast([x, shape]),
    axes: (sizes, { shape }) => ({
      links: broadcasting(sizes).links.map((link, axis) => (shape[axis] === 1 ? link : undefined)),
      how: 'repeats them',
    }),
    read: { Expand: expand },
    write: (w, attributes) =>
      w.op('Expand', [...w.inputs, w.sizes('shape', attributes.shape, attributes.sized)]),
  }),
  /** `CRD` is PyTorch's pixel shuffle. */
  DepthToSpace: op({
    attributes: z.strictObject({ blocksize: size, mode: z.enum(['DCR', 'CRD']) }),
    arity: [1, 1],
    traits: ['streams', 'movesInt8'],
    shape([x], { blocksize }) {
      expectRank('an input', x, 4);
      return reshaped(x, [0, -1, x[2] * blocksize, x[3] * blocksize]);
    },
    axes({ output }, { blocksize, mode }) {
      const only = mode === 'CRD' ? 0 : 1;
      const sizes = [blocksize ** 2].toSpliced(only, 0, output[1]);
      return {
        links: [same(0), { kind: 'regroups', from: [1], sizes, only }],
        how: 'spreads them over a map',
      };
    },
    read: {
      DepthToSpace: (s) =>
        s.add('DepthToSpace', [s.input()], {
          blocksize: s.int('blocksize', 1),
          mode: s.oneOf('mode', 'DCR', 'CRD'),
        }),
    },
  }),
  SpaceToDepth: op({
    attributes: z.strictObject({ blocksize: size }),
    arity: [1, 1],
    shape([x], { blocksize }) {
      expectRank('an input', x, 4);
      return reshaped(x, [0, -1, x[2] / blocksize, x[3] / blocksize]);
    },
    axes: (_, { blocksize }) => ({
      links: [same(0), { kind: 'stacks', from: range(blocksize ** 2).map(() => [0, 1]) }],
      how: 'takes them for positions of a map',
    }),
    read: { SpaceToDepth: (s) => s.add('SpaceToDepth', [s.input()], { blocksize: s.int('blocksize', 1) }) },
  }),
};
