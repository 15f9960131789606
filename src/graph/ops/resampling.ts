/** Ops that change the extent of a map. */
import { z } from 'zod';
import { range } from '../../support/numbers.js';
import {
  index,
  keeping,
  op,
  overMaps,
  size,
  sized,
  unchanged,
  withSizes,
  type Reading,
  type Size,
} from './record.js';
import { expectSpatial, formatShape, type Shape } from './sizes.js';
import {
  coordinates,
  resizedLength,
  resizeMode,
  resizeTaps,
  rounding,
  USUAL_CUBIC,
  type Method,
} from './taps.js';

const padding = z.strictObject({
  /** The starts of the axes, then their ends. */
  pads: z.array(z.int()).min(2),
  value: z.number(),
  /** By default, all after axis 1. */
  axes: z.array(index).optional(),
  mode: z.enum(['reflect', 'edge', 'wrap']).optional(),
  sized,
});

/** For each axis of `x`, what is added before and after it. */
export function paddingsOf(
  x: Shape,
  { pads, axes = range(x.length).slice(2) }: z.infer<typeof padding>,
): [number, number][] {
  if (pads.length !== 2 * axes.length || axes.some((axis) => axis >= x.length))
    throw new Error(`its pads [${pads.join(', ')}] do not fit ${formatShape(x)}`);
  return x.map((_, axis) =>
    axes.includes(axis) ? [pads[axes.indexOf(axis)], pads[axes.length + axes.indexOf(axis)]] : [0, 0],
  );
}

function pad(s: Reading): string {
  const [given, all] = [s.sizes(1, 'pads')!, range(s.shape().length)];
  const isUsed = (each: Size): boolean => each.size !== 0 || each.computed !== undefined;
  if (!given.some(isUsed)) return s.input();
  const mode = s.oneOf('mode', 'constant', 'reflect', 'edge', 'wrap');
  const listed = s.list(3, 'axes')?.map((axis) => s.axis(axis)) ?? all;
  const sides = [0, listed.length].map((side) =>
    all.map((axis): Size => (listed.includes(axis) ? given[side + listed.indexOf(axis)] : { size: 0 })),
  );
  const isMap = !sides.some((side) => side.slice(0, 2).some(isUsed));
  const { list: pads, more, ...rest } = withSizes(sides.flatMap((side) => side.slice(isMap ? 2 : 0)));
  const others = { ...(!isMap && { axes: all }), ...(mode !== 'constant' && { mode }), ...rest };
  return s.add('Pad', [s.input(), ...more], { pads, value: s.scalar(2, 'value', 0), ...others });
}

/** By axis, or undefined where the node gives sizes instead. */
function statedScales(s: Reading): number[] | undefined {
  const slot = s.opset < 11 ? 1 : 2;
  const scales = s.has(slot) ? [...s.tensor(slot).values] : s.floats('scales');
  if (!scales?.length) return undefined;
  const axes = s.ints('axes')?.map((axis) => s.axis(axis));
  return axes ? s.shape().map((_, axis) => scales[axes.indexOf(axis)] ?? 1) : scales;
}

/** A scale that does what the runtime does when it is given the size `to`. The plain ratio may round down. */
function scaleFor(method: Method, from: number, to: number): number | undefined {
  const ratio = Math.fround(to / from);
  const picks = (scale: number): string => resizeTaps(method, from, to, scale).join();
  return [ratio * from < to ? Math.fround(ratio * (1 + 2 ** -23)) : ratio, ratio].find(
    (each) => resizedLength(from, each) === to && (method.mode !== 'nearest' || picks(each) === picks(ratio)),
  );
}

function methodOf(s: Reading, scales: number[] = []): Method {
  const mode = s.oneOf('mode', 'nearest', 'linear', 'cubic');
  if (s.opset < 11) {
    const shrinks = scales.some((scale) => scale < 1);
    if (shrinks && mode === 'nearest' && scales.some((scale) => scale > 1))
      throw new Error('it both shrinks and grows');
    return { mode, coordinate_transformation_mode: 'asymmetric', nearest_mode: shrinks ? 'ceil' : 'floor' };
  }
  const isFiltered = mode === 'cubic' || (mode === 'linear' && s.int('antialias', 0) !== 0);
  return {
    mode,
    coordinate_transformation_mode: s.oneOf(
      'coordinate_transformation_mode',
      'half_pixel',
      ...coordinates.options,
    ),
    nearest_mode: s.oneOf('nearest_mode', 'round_prefer_floor', ...rounding.options),
    ...(mode === 'cubic' && { cubic_coeff_a: s.float('cubic_coeff_a', USUAL_CUBIC) }),
    ...(isFiltered && s.int('exclude_outside', 0) !== 0 && { exclude_outside: 1 }),
    ...(isFiltered && s.int('antialias', 0) !== 0 && { antialias: 1 }),
  };
}

function resize(s: Reading): string {
  const [from, to, stated] = [s.shape(), s.resultShape(), statedScales(s)];
  if (to.every((_, axis) => s.keeps(axis))) return s.input();
  if (!s.keeps(0) || !s.keeps(1)) throw new Error('it resizes an axis that is not spatial');
  s.oneOf('keep_aspect_ratio_policy', 'stretch');
  const [method, spatial] = [methodOf(s, stated), range(from.length).slice(2)];
  if (stated) return s.add('Resize', [s.input()], { ...method, scales: stated.slice(2) });
  const listed = s.ints('axes')?.map((axis) => s.axis(axis)) ?? range(from.length);
  const sizes = spatial.map((axis) =>
    s.resultSize(axis, listed.includes(axis) ? [3, listed.indexOf(axis)] : undefined),
  );
  const scales = spatial.map((axis, at) =>
    s.isFree(axis) || sizes[at].computed ? undefined : scaleFor(method, from[axis], to[axis]),
  );
  if (!scales.includes(undefined)) return s.add('Resize', [s.input()], { ...method, scales });
  const { list, more, ...rest } = withSizes(sizes);
  const ratios = spatial.map((axis) => to[axis] / from[axis]);
  return s.add('Resize', [s.input(), ...more], { ...method, scales: ratios, sizes: list, ...rest });
}

export const RESAMPLING = {
  Pad: op({
    attributes: padding,
    since: ({ mode }) => (mode === 'wrap' ? 19 : 11),
    arity: [1, 1],
    traits: ['streams'],
    shape: ([x], attributes) =>
      paddingsOf(x, attributes).map(([before, after], axis) => before + x[axis] + after),
    axes(sizes, attributes) {
      const { pads, axes = range(sizes.output.length).slice(2), sized: computed = [] } = attributes;
      const padded = range(pads.length).filter((at) => pads[at] !== 0 || computed.includes(at));
      return keeping(
        sizes,
        Object.fromEntries(padded.map((at) => [axes[at % axes.length], undefined])),
        'pads them',
      );
    },
    constant: (setting, { pads, sized: computed }) =>
      computed || pads.some(Boolean) ? undefined : unchanged(setting),
    read: { Pad: pad },
    write(w, attributes) {
      const {
        value,
        mode = 'constant',
        axes = range(w.output.length).slice(2),
        sized: computed,
      } = attributes;
      const paddings = paddingsOf(w.output, attributes);
      const all = [0, 1].flatMap((side) => paddings.map((pair) => pair[side]));
      const places = computed?.map((at) => axes[at % axes.length] + (at < axes.length ? 0 : paddings.length));
      return w.op('Pad', [...w.inputs, w.sizes('pads', all, places), w.scalar('value', value)], { mode });
    },
  }),
  /** `scales` are those of the spatial axes. With `sizes`, the result has those whatever the size of the input. */
  Resize: op({
    attributes: z.strictObject({
      mode: resizeMode,
      scales: z.array(z.number().positive()).min(1).max(2),
      coordinate_transformation_mode: coordinates,
      nearest_mode: rounding,
      cubic_coeff_a: z.number().optional(),
      exclude_outside: z.literal(1).optional(),
      antialias: z.literal(1).optional(),
      sizes: z.array(size).optional(),
      sized,
    }),
    arity: [1, 1],
    traits: ['commutes', 'keepsLayout', 'streams', 'valueDependent', 'movesInt8'],
    synonyms: ['Upsample'],
    since: ({ antialias }) => (antialias ? 18 : 13),
    shape([x], { scales, sizes }) {
      expectSpatial(x, [scales]);
      const shape = [
        x[0],
        x[1],
        ...(sizes ?? scales.map((scale, axis) => resizedLength(x[2 + axis], scale))),
      ];
      if (shape.includes(0)) throw new Error(`it leaves nothing of ${formatShape(x)}`);
      return shape;
    },
    axes: () => overMaps(),
    constant: unchanged,
    read: { Resize: resize, Upsample: resize },
    write(w, { scales, sizes, sized: computed, cubic_coeff_a: float, ...method }) {
      const [[x], attributes] = [
        w.inputs,
        { ...method, ...(float !== undefined && { cubic_coeff_a: { float } }) },
      ];
      if (!sizes)
        return w.op(
          'Resize',
          [x, undefined, w.floats('scales', [2 + scales.length], [1, 1, ...scales])],
          attributes,
        );
      return w.op(
        'Resize',
        [x, undefined, undefined, w.shapeOf(x, 2, w.sizes('sizes', sizes, computed))],
        attributes,
      );
    },
  }),
};
