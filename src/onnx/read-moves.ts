/** Reads the ops that move values about. Their sizes come from the runtime. */
import type { Attributes, Shape } from '../graph/ir.js';
import { resizedLength, sameShape } from '../graph/ops.js';
import { resizeTaps } from '../graph/resize.js';
import { clamp, product, range, sum } from '../support/numbers.js';
import { attributeOf } from './nodes.js';
import type { Reader, Source } from './source.js';

/** Channels-last exporters take a pooled vector through other axes and back. Going straight keeps its channels cuttable. */
function shortcut(s: Source): string | undefined {
  const [x, to] = [s.input(), s.resultShape()];
  const origin = s.draft.beforeViews(x);
  const isColumn = (shape: Shape): boolean => shape[1] === to[1] && product(shape.slice(2)) === 1;
  if (origin === x || !isColumn(to) || !isColumn(s.draft.shapeOf(origin))) return undefined;
  return to.length === 2
    ? s.add('Flatten', [origin], {})
    : s.add('Reshape', [origin], { shape: [0, 0, ...to.slice(2)] });
}

/** `given` is the target as the file has it. Its 0 and -1 are kept, since they hold for any height and width. */
function view(s: Source, given: number[] = []): string {
  const [x, from, to] = [s.input(), s.shape(), s.resultShape()];
  if (sameShape(from, to)) return x;
  const straight = shortcut(s);
  if (straight) return straight;
  if (to.length === 2) return s.add('Flatten', [x], {});
  const shape = to.map((size, axis) => {
    if (axis === 0 || (axis === 1 && size === from[1])) return 0;
    return given[axis] <= 0 ? given[axis] : size;
  });
  return s.add('Reshape', [x], { shape });
}

function slice(s: Source): string {
  const [starts, ends] = [s.list(1, 'starts')!, s.list(2, 'ends')!];
  const [axes = range(starts.length), steps = []] = [s.list(3, 'axes'), s.list(4, 'steps')];
  const cuts = axes.flatMap((given, index): Attributes<'Slice'>[] => {
    const [axis, step] = [s.axis(given), steps[index] ?? 1];
    if (step < 0) throw new Error('negative steps are not supported');
    const size = s.shape()[axis];
    // A cut of the batch would have shown in the shape of the result.
    if (axis === 0 || size === s.resultShape()[axis]) return [];
    const [start, end] = [starts[index], ends[index]].map((at) => clamp(at < 0 ? at + size : at, 0, size));
    return [{ axis, start, end, step }];
  });
  return cuts.reduce(
    (x, cut, index) => s.add('Slice', [x], cut, index === cuts.length - 1 ? 0 : 'cut'),
    s.input(),
  );
}

function split(s: Source): string[] {
  if (s.node.output!.length === 1) return [s.input()];
  const axis = s.innerAxis(s.int('axis', 0));
  const sizes = s.node.output!.map((_, slot) => s.resultShape(slot)[axis]);
  return sizes.map((size, slot) => {
    const start = sum(sizes.slice(0, slot));
    return s.add('Slice', [s.input()], { axis, start, end: start + size, step: 1 }, slot);
  });
}

function pad(s: Source): string {
  const [given, all] = [s.list(1, 'pads')!, range(s.shape().length)];
  if (given.every((size) => size === 0)) return s.input();
  s.oneOf('mode', 'constant');
  if (given.some((size) => size < 0)) throw new Error('negative pads are not supported');
  const axes = s.list(3, 'axes')?.map((axis) => s.axis(axis)) ?? all;
  const sides = [0, axes.length].map((side) =>
    all.map((axis) => (axes.includes(axis) ? given[side + axes.indexOf(axis)] : 0)),
  );
  if (sides.some(([batch, channels]) => batch + channels > 0))
    throw new Error('it pads axis 1, which is taken for the channels');
  const pads = sides.flatMap((side) => side.slice(2));
  return s.add('Pad', [s.input()], { pads, value: s.scalar(2, 'value', 0) });
}

/** By axis, or undefined where the node gives sizes instead. */
function statedScales(s: Source): number[] | undefined {
  const slot = s.opset < 11 ? 1 : 2;
  const scales = s.has(slot) ? [...s.tensor(slot).values] : attributeOf(s.node, 'scales')?.floats;
  if (!scales?.length) return undefined;
  const axes = s.ints('axes')?.map((axis) => s.axis(axis));
  return axes ? s.shape().map((_, axis) => scales[axes.indexOf(axis)] ?? 1) : scales;
}

/** A scale that does what the runtime does when it is given the size `to`. The plain ratio may round down. */
function scaleFor(method: Omit<Attributes<'Resize'>, 'scales'>, from: number, to: number): number {
  const ratio = Math.fround(to / from);
  const picks = (scale: number): string => resizeTaps(method, from, to, scale).join();
  const scale = [ratio * from < to ? Math.fround(ratio * (1 + 2 ** -23)) : ratio, ratio].find(
    (each) => resizedLength(from, each) === to && (method.mode === 'linear' || picks(each) === picks(ratio)),
  );
  if (scale === undefined) throw new Error(`no scale resizes ${from} to ${to} as it does`);
  return scale;
}

function resize(s: Source): string {
  const [from, to, stated] = [s.shape(), s.resultShape(), statedScales(s)];
  if (sameShape(from, to)) return s.input();
  if (from[1] !== to[1]) throw new Error('it resizes axis 1, which is taken for the channels');
  s.refuse('antialias');
  s.oneOf('keep_aspect_ratio_policy', 'stretch');
  const mode = s.oneOf('mode', 'nearest', 'linear');
  const isOld = s.opset < 11;
  const oldRounding = stated?.some((scale) => scale < 1) ? 'ceil' : 'floor';
  if (isOld && oldRounding === 'ceil' && mode === 'nearest' && stated!.some((scale) => scale > 1))
    throw new Error('before opset 11, it cannot both shrink and grow');
  const method: Omit<Attributes<'Resize'>, 'scales'> = {
    mode,
    coordinate_transformation_mode: isOld
      ? 'asymmetric'
      : s.oneOf(
          'coordinate_transformation_mode',
          'half_pixel',
          'asymmetric',
          'pytorch_half_pixel',
          'align_corners',
        ),
    nearest_mode: isOld
      ? oldRounding
      : s.oneOf('nearest_mode', 'round_prefer_floor', 'round_prefer_ceil', 'floor', 'ceil'),
  };
  const scales = stated ?? from.map((size, axis) => scaleFor(method, size, to[axis]));
  return s.add('Resize', [s.input()], { ...method, scales: scales.slice(2) });
}

export const MOVE_READERS: Record<string, Reader> = {
  Concat(s) {
    const [inputs, axis] = [s.slots.map((slot) => s.input(slot)), s.innerAxis(s.int('axis', 1))];
    return inputs.length === 1 ? inputs[0] : s.add('Concat', inputs, axis === 1 ? {} : { axis });
  },
  Flatten: view,
  Squeeze: view,
  Unsqueeze: view,
  Reshape: (s) => view(s, s.list(1, 'shape')),
  Transpose(s) {
    const all = range(s.shape().length);
    const perm = s.ints('perm') ?? all.toReversed();
    if (perm[0] !== 0) throw new Error('it moves the batch to another axis');
    return sameShape(perm, all) ? s.input() : (shortcut(s) ?? s.add('Transpose', [s.input()], { perm }));
  },
  Slice: slice,
  Split: split,
  Pad: pad,
  Resize: resize,
  Upsample: resize,
  // Only float32 gets this far, on both sides.
  Cast: (s) => s.input(),
  CastLike: (s) => s.input(),
};
