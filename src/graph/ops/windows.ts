/** Ops that slide a window over signals or images: convolutions and pools. */
import { z } from 'zod';
import { product, range } from '../../support/numbers.js';
import {
  along,
  index,
  none,
  op,
  overMaps,
  size,
  swapped,
  swappedWeight,
  unchanged,
  type AxisRule,
  type Constant,
  type ConstantSetting,
  type OnnxAttributes,
  type OpRecord,
  type Reading,
  type Sizes,
} from './record.js';
import { expectRank, expectShape, expectSpatial, sameShape, slide, type Shape } from './sizes.js';

/** One for each spatial axis. */
const sizes = z.array(size).min(1).max(2);
/** The starts of the spatial axes, then their ends, as in ONNX: top, left, bottom, right. */
const pads = z.array(index).min(2).max(4);
/** Present where the padding depends on a free size. `pads` is then what it comes to. */
const auto_pad = z.enum(['SAME_UPPER', 'SAME_LOWER']).optional();

export const convolution = z.strictObject({ strides: sizes, pads, dilations: sizes, group: size, auto_pad });
type Convolution = z.infer<typeof convolution>;
const pooling = z.strictObject({
  kernel_shape: sizes,
  strides: sizes,
  pads,
  ceil_mode: z.literal(1).optional(),
  auto_pad,
});
type Pooling = z.infer<typeof pooling>;

function spatialOnes(s: Reading): number[] {
  const axes = s.shape().length - 2;
  if (axes !== 1 && axes !== 2) throw new Error(`it has ${axes} spatial axes, not 1 or 2`);
  return range(axes).fill(1);
}

/** `spans` are the sizes of the window, with its dilation. */
function windowOf(s: Reading, spans: Shape): Pick<Pooling, 'strides' | 'pads' | 'auto_pad'> {
  const strides = s.ints('strides') ?? spatialOnes(s);
  const mode = s.oneOf('auto_pad', 'NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER');
  const unpadded = range(2 * spans.length).fill(0);
  if (mode === 'VALID') return { strides, pads: unpadded };
  if (mode === 'NOTSET') return { strides, pads: s.ints('pads') ?? unpadded };
  const totals = spans.map((span, axis) => {
    const length = s.shape()[2 + axis];
    return Math.max(0, (Math.ceil(length / strides[axis]) - 1) * strides[axis] + span - length);
  });
  const before = totals.map((total) => (mode === 'SAME_UPPER' ? Math.floor : Math.ceil)(total / 2));
  const varies = strides.some((stride, axis) => stride > 1 && s.isFree(2 + axis));
  const after = totals.map((total, axis) => total - before[axis]);
  return { strides, pads: [...before, ...after], ...(varies && { auto_pad: mode }) };
}

function written(window: Convolution | Pooling): OnnxAttributes {
  return window.auto_pad ? { ...window, pads: undefined } : window;
}

function spansOf(filter: Shape, dilations: Shape): number[] {
  return dilations.map((dilation, axis) => (filter[2 + axis] - 1) * dilation + 1);
}

function checkFilter([x, filter, bias]: Shape[], { dilations, group }: Convolution): void {
  if (filter[0] % group !== 0) throw new Error(`${filter[0]} channels do not split into ${group} groups`);
  expectRank('a filter', filter, 2 + dilations.length);
  expectShape('a filter', filter, filter.with(1, x[1] / group));
  if (bias) expectShape('a bias', bias, [filter[0]]);
}

export function convolved(inputs: Shape[], window: Convolution): Shape {
  const [x, filter] = inputs;
  expectRank('a filter', filter, 2 + window.dilations.length);
  const extent = slide(x, { ...window, kernel_shape: spansOf(filter, window.dilations) });
  checkFilter(inputs, window);
  return [x[0], filter[0], ...extent];
}

/** A single group that reads a single channel is dense: each of its outputs can go alone. */
function isDepthwise({ inputs: [, filter] }: Sizes, { group }: Convolution): boolean {
  return group > 1 && filter[1] === 1;
}

/** What a layer gives where each of its input channels, along `axis`, is one number. */
export function layerConstant(setting: ConstantSetting, axis: number): Constant | undefined {
  const [x, [count, reads, ...window]] = setting.inputs;
  const taps = product(window);
  if (setting.axis !== axis) return undefined;
  return along(axis, setting, ([input, weight, bias], channel) => {
    const first = reads && reads * Math.floor((channel * (x[axis] / reads)) / count);
    const row = weight.subarray(channel * reads * taps, (channel + 1) * reads * taps);
    return row.reduce(
      (total, w, at) => total + w * input[first + Math.floor(at / taps)],
      bias?.[channel] ?? 0,
    );
  });
}

/** Zero padding makes the border differ from the middle. */
const isPadded = (window: Pick<Pooling, 'pads' | 'auto_pad'>): boolean =>
  window.auto_pad !== undefined || window.pads.some((pad) => pad > 0);

const CONVOLVING = {
  arity: [2, 3],
  weights: ['filter', 'bias'],
  traits: ['layer', 'affine', 'rounds'],
  axes: (shapes: Sizes, window: Convolution): AxisRule =>
    overMaps(
      isDepthwise(shapes, window)
        ? { kind: 'spreads', axis: 1 }
        : { kind: 'mixes', axis: 1, parts: window.group },
    ),
  // The shapes before the cut decide, since a cut can make a grouped convolution look depthwise.
  cut: <A extends Convolution>(window: A, now: Sizes, before: Sizes): A =>
    isDepthwise(before, window) ? { ...window, group: now.inputs[0][1] } : window,
} satisfies Partial<OpRecord<Convolution>>;

function poolingOf(s: Reading): Pooling {
  const ones = spatialOnes(s);
  if (!sameShape(s.ints('dilations') ?? ones, ones)) throw new Error('it is dilated');
  const kernel_shape = s.ints('kernel_shape')!;
  return { kernel_shape, ...windowOf(s, kernel_shape), ...(s.int('ceil_mode', 0) !== 0 && { ceil_mode: 1 }) };
}

const POOLING = {
  arity: [1, 1],
  shape: ([x]: Shape[], window: Pooling): Shape => [x[0], x[1], ...slide(x, window)],
  axes: () => overMaps(),
} satisfies Partial<OpRecord<Pooling>>;

export const WINDOWS = {
  Conv: op({
    attributes: convolution,
    ...CONVOLVING,
    traits: [...CONVOLVING.traits, 'ownLayout'],
    shape: convolved,
    macs: ({ inputs: [, filter], output }) => product(output) * product(filter.slice(1)),
    constant: (setting, window) =>
      isPadded(window) && setting.inputs[0][1] > 0 ? undefined : layerConstant(setting, 1),
    read: {
      Conv(s) {
        const [dilations, filter] = [s.ints('dilations') ?? spatialOnes(s), s.tensor(1)];
        const inputs = [s.input(), s.weight(1, filter), ...(s.has(2) ? [s.weight(2)] : [])];
        return s.add('Conv', inputs, {
          ...windowOf(s, spansOf(filter.shape, dilations)),
          dilations,
          group: s.int('group', 1),
        });
      },
    },
    write: (w, window) =>
      w.op('Conv', w.inputs, { ...written(window), kernel_shape: w.inputs[1].shape.slice(2) }),
  }),
  /** Its filter is [out, in, ...], as a convolution's is, where ONNX has [in, out, ...]. */
  ConvTranspose: op({
    attributes: convolution.extend({ output_padding: z.array(index) }),
    ...CONVOLVING,
    shape(inputs, window) {
      const [[x, filter], { strides, pads, output_padding }] = [inputs, window];
      expectSpatial(x, [strides, window.dilations, output_padding], pads);
      checkFilter(inputs, window);
      const extent = spansOf(filter, window.dilations).map(
        (span, axis) =>
          strides[axis] * (x[2 + axis] - 1) +
          span +
          output_padding[axis] -
          pads[axis] -
          pads[strides.length + axis],
      );
      return [x[0], filter[0], ...extent];
    },
    macs: ({ inputs: [x, filter] }) => product(x.toSpliced(1, 1)) * product(filter),
    constant: (setting) => (setting.inputs[0][1] > 0 ? undefined : layerConstant(setting, 1)),
    read: {
      ConvTranspose(s) {
        const [ones, group, [, , ...taps]] = [spatialOnes(s), s.int('group', 1), s.shape(1)];
        const [strides = ones, dilations = ones] = [s.ints('strides'), s.ints('dilations')];
        const output_padding = s.ints('output_padding') ?? ones.map(() => 0);
        const mode = s.oneOf('auto_pad', 'NOTSET', 'VALID', 'SAME_UPPER', 'SAME_LOWER');
        if (s.ints('output_shape') && ones.some((_, axis) => s.isFree(2 + axis)))
          throw new Error('it has a fixed size');
        // A stated size of the result takes the place of the pads.
        const totals = spansOf([0, 0, ...taps], dilations).map(
          (span, axis) =>
            strides[axis] * (s.shape()[2 + axis] - 1) +
            span +
            output_padding[axis] -
            s.resultShape()[2 + axis],
        );
        const before = totals.map((total) => (mode === 'SAME_UPPER' ? Math.floor : Math.ceil)(total / 2));
        const implied = [...before, ...totals.map((total, axis) => total - before[axis])];
        const pads = (!s.ints('output_shape') && s.ints('pads')) || implied;
        const inputs = [
          s.input(),
          s.weight(1, swapped(s.tensor(1), group)),
          ...(s.has(2) ? [s.weight(2)] : []),
        ];
        return s.add('ConvTranspose', inputs, { strides, pads, dilations, group, output_padding });
      },
    },
    write(w, window) {
      const inputs = w.inputs.with(1, swappedWeight(w, w.inputs[1], window.group));
      return w.op('ConvTranspose', inputs, { ...window, kernel_shape: inputs[1].shape.slice(2) });
    },
  }),
  MaxPool: op({
    attributes: pooling,
    ...POOLING,
    traits: ['pool', 'ownLayout', 'movesInt8'],
    variants: { GlobalMaxPool: ['ownLayout', 'streams'] },
    constant: unchanged,
    read: {
      MaxPool: (s) => s.add('MaxPool', [s.input()], poolingOf(s)),
      GlobalMaxPool(s) {
        const axes = range(s.shape().length).slice(2);
        if (axes.some((axis) => s.isFree(axis)))
          return s.add('Reduce', [s.input()], { kind: 'Max', axes, keepdims: true });
        const strides = spatialOnes(s);
        return s.add('MaxPool', [s.input()], {
          kernel_shape: s.shape().slice(2),
          strides,
          pads: range(2 * axes.length).fill(0),
        });
      },
    },
    write: (w, window) => w.op('MaxPool', w.inputs, written(window)),
  }),
  /** Unlike in ONNX, the padding counts unless the attribute says otherwise. */
  AveragePool: op({
    attributes: pooling.extend({ count_include_pad: z.literal(0).optional() }),
    ...POOLING,
    traits: ['pool', 'ownLayout', 'computesInt8'],
    constant: (setting, window) =>
      window.count_include_pad !== 0 && (isPadded(window) || window.ceil_mode)
        ? undefined
        : unchanged(setting),
    read: {
      AveragePool(s) {
        const window = poolingOf(s);
        const skipsPads = (window.ceil_mode ?? isPadded(window)) && s.int('count_include_pad', 0) === 0;
        return s.add('AveragePool', [s.input()], { ...window, ...(skipsPads && { count_include_pad: 0 }) });
      },
    },
    write: (w, { count_include_pad = 1, ...window }) =>
      w.op('AveragePool', w.inputs, { ...written(window), count_include_pad }),
  }),
  GlobalAveragePool: op({
    attributes: none,
    arity: [1, 1],
    traits: ['commutes', 'averages', 'ownLayout', 'streams', 'computesInt8'],
    shape: ([x]) => (expectSpatial(x, []), x.map((each, axis) => (axis < 2 ? each : 1))),
    axes: () => overMaps(),
    constant: unchanged,
    read: {
      GlobalAveragePool(s) {
        const axes = range(s.shape().length).slice(2);
        if (axes.length > 2) return s.add('Reduce', [s.input()], { kind: 'Mean', axes, keepdims: true });
        return s.add('GlobalAveragePool', [s.input()], {});
      },
    },
  }),
};
