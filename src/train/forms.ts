/**
 * Each op in TensorFlow.js. A tensor holds the axes of its value in whatever order suits the ops around it, so a form
 * also says which orders it takes and gives. Attributes count axes as ONNX does.
 */
import * as tf from '@tensorflow/tfjs';
import * as ops from '../backend/ops.js';
import type { Attributes, Op, OpNode, Shape } from '../graph/ir.js';
import { biasSlot, reshaped } from '../graph/ops.js';
import { paddingsOf } from '../graph/ops/resampling.js';
import { segmentsOf } from '../graph/ops/sizes.js';
import { padTaps, resizedLength, resizeTaps, type Taps } from '../graph/ops/taps.js';
import { product, range } from '../support/numbers.js';
import { boundsOf } from './fusion.js';
import {
  alike,
  asItComes,
  axisLast,
  channelsLast,
  likeLargest,
  permuted,
  plain,
  shapeIn,
  withLast,
  type Layout,
  type Operand,
  type Order,
} from './orders.js';
import { xdOperation } from './xd.js';

export interface Settings {
  /** Whether batch norm uses the statistics of this batch, or the stored ones. */
  statistics: 'batch' | 'stored';
  /** Batch norms whose scale is among these weights use the stored statistics in any case. */
  frozen?: ReadonlySet<string>;
  /** By the result of a norm: how far each channel counts in its statistics. */
  masks?: ReadonlyMap<string, Float32Array>;
  observe?: (node: OpNode, moments: ops.Moments) => void;
  /** Sees the input of each convolution. */
  watch?: (node: OpNode<'Conv'>, x: tf.Tensor) => void;
}

interface Call<O extends Op> extends Layout {
  node: OpNode<O>;
  settings: Settings;
  /** The activation that follows, where the op has taken it over. */
  bounds: ops.Bounds;
}

export interface Form<O extends Op> {
  layout(operands: Operand[], attributes: Attributes<O>, output: Shape): Layout;
  run(inputs: tf.Tensor[], attributes: Attributes<O>, call: Call<O>): tf.Tensor;
}

/** A reshape copies nothing where the axes that it merges already lie together. */
function reshaping<O extends 'Reshape' | 'Flatten'>(target: (attributes: Attributes<O>) => Shape): Form<O> {
  return {
    layout([{ order, shape }], _, output) {
      const placeOf = (axes: number[]): number =>
        order.indexOf(axes.find((axis) => axis === 0 || shape[axis] > 1) ?? axes[0]);
      const segments = segmentsOf(shape, output).sort((a, b) => placeOf(a.from) - placeOf(b.from));
      return { takes: [segments.flatMap(({ from }) => from)], gives: segments.flatMap(({ to }) => to) };
    },
    run([x], attributes, { takes: [order], gives }) {
      const shape = reshaped(shapeIn(x, order!), target(attributes));
      return tf.reshape(
        x,
        gives.map((axis) => shape[axis]),
      );
    },
  };
}

interface Window {
  strides: number[];
  pads: number[];
  dilations?: number[];
  kernel_shape?: number[];
  output_padding?: number[];
}

function flat(sequences: tf.Tensor): tf.Tensor4D {
  return tf.reshape(sequences, [sequences.shape[0], 1, -1, sequences.shape[2]!]);
}

/** Slides a window over images, or over sequences as images of height 1. */
function sliding<W extends Window>(
  x: tf.Tensor,
  window: W,
  slide: (images: tf.Tensor4D, window: W) => tf.Tensor,
): tf.Tensor {
  if (x.rank === 4) return slide(x as tf.Tensor4D, window);
  const { strides, pads, dilations = [1], kernel_shape = [1], output_padding = [0] } = window;
  const y = slide(flat(x), {
    ...window,
    // TensorFlow wants equal strides, and the one across the single row changes nothing.
    strides: [strides[0], strides[0]],
    pads: [0, pads[0], 0, pads[1]],
    dilations: [1, ...dilations],
    kernel_shape: [1, ...kernel_shape],
    output_padding: [0, ...output_padding],
  });
  return tf.reshape(y, y.shape.toSpliced(1, 1));
}

function tapsOf(filter: tf.Tensor): tf.Tensor4D {
  return (filter.rank === 4 ? filter : tf.reshape<tf.Rank>(filter, [1, ...filter.shape])) as tf.Tensor4D;
}

function pointwise<O extends Op>(
  run: (x: tf.Tensor, attributes: Attributes<O>, node: OpNode<O>) => tf.Tensor,
): Form<O> {
  return { layout: asItComes, run: ([x], attributes, { node }) => run(x, attributes, node) };
}

function curve<O extends Op>(name: ops.Curve): Form<O> {
  return pointwise((x, attributes) => ops.activate(x, name, attributes as { alpha?: number }));
}

const clipping = <O extends 'Relu' | 'Clip'>(): Form<O> =>
  pointwise((x, _, node) => ops.clip(x, boundsOf(node as OpNode)!));

function elementwise<O extends Op>(run: (...inputs: tf.Tensor[]) => tf.Tensor): Form<O> {
  return { layout: likeLargest, run: (inputs) => run(...inputs) };
}

type Reduction = (x: tf.Tensor, axes: number[]) => tf.Tensor;
const total: Reduction = (x, axes) => tf.sum(x, axes, true);
const squares: Reduction = (x, axes) => total(tf.mul(x, x), axes);
/** Keeps the slope of a root finite at 0. */
const LEAST_SQUARE = 1e-36;

const REDUCTIONS: Record<Attributes<'Reduce'>['kind'], Reduction> = {
  Mean: (x, axes) => tf.mean(x, axes, true),
  Sum: total,
  Max: ops.reduceMax,
  Min: (x, axes) => ops.activate(ops.reduceMax(ops.activate(x, 'neg'), axes), 'neg'),
  L1: (x, axes) => total(ops.activate(x, 'abs'), axes),
  L2: (x, axes) => ops.activate(ops.clip(squares(x, axes), [LEAST_SQUARE, Infinity]), 'sqrt'),
  SumSquare: squares,
  LogSum: (x, axes) => ops.activate(total(x, axes), 'log'),
  LogSumExp(x, axes) {
    const top = ops.reduceMax(x, axes);
    return tf.add(top, ops.activate(total(ops.activate(tf.sub(x, top), 'exp'), axes), 'log'));
  },
};

/** Splits the axes of an image into `parts`, puts those in `order`, and merges them into `shape`. */
function rearranged(x: tf.Tensor, parts: number[], order: Order, shape: number[]): tf.Tensor {
  return tf.reshape(permuted(tf.reshape(x, parts), order), shape);
}

/** What follows from constants alone has one row for all the examples of a batch. */
function withRows(x: tf.Tensor, rows: number, place = 0): tf.Tensor {
  return x.shape[place] === rows ? x : ops.broadcastTo(x, x.shape.with(place, rows));
}

function attention([q, k, v, bias]: tf.Tensor[], { scale, guarded }: Attributes<'Attention'>): tf.Tensor {
  const [heads, rows] = [q.shape[2]!, Math.max(...[q, k, v].map(({ shape }) => shape[0]))];
  const [queries, keys, values] = [q, k, v].map((x) =>
    withRows(tf.reshape(x, [x.shape[0], x.shape[1]!, -1]), rows),
  );
  const isHard = guarded && bias && ops.mayHold(bias, -Infinity);
  const finite = isHard ? ops.clip(bias, [-3e38, Infinity]) : bias;
  const y = tf.reshape(ops.attention(queries, keys, values, { heads, scale, bias: finite }), [
    rows,
    q.shape[1]!,
    heads,
    -1,
  ]);
  if (!isHard) return y;
  const isOpen = ops.isAbove(ops.reduceMax(bias, [3]), -Infinity);
  return tf.mul(y, permuted(isOpen, [0, 2, 1, 3]));
}

/** Where the open channels hardly vary, a norm would blow the closed ones up until their mask of 0 gives NaN. */
const TAME: ops.Bounds = [-1e4, 1e4];

/** The nodes that ONNX Runtime computes have no form here. */
export type TrainedOp = Exclude<Op, 'Opaque' | 'Sizes' | 'Onnx'>;

export const FORMS: { [O in TrainedOp]: Form<O> } = {
  Conv: {
    layout: channelsLast,
    run([x, filter, offset], attributes, { node, settings, bounds }) {
      settings.watch?.(node, x);
      return sliding(x, attributes, (images, window) =>
        ops.convolve(images, tapsOf(filter), window, { offset, bounds }),
      );
    },
  },
  ConvTranspose: {
    layout: channelsLast,
    run([x, filter, offset], attributes, { bounds }) {
      const [{ group }, [height, width, reads, writes]] = [attributes, tapsOf(filter).shape];
      const parts = [height * width, reads, group, writes / group];
      const taps = rearranged(
        filter,
        parts,
        [0, 3, 2, 1],
        [height, width, writes / group, group * reads],
      ) as tf.Tensor4D;
      const y = sliding(x, attributes, (images, window) => ops.convolveTransposed(images, taps, window));
      return ops.affine(y, { offset, bounds });
    },
  },
  XD: {
    layout: channelsLast,
    run: (inputs, _, { node, bounds }) =>
      ops.affine(xdOperation(inputs, node), { offset: inputs[biasSlot(node)], bounds, isSpent: true }),
  },
  MaxPool: { layout: channelsLast, run: ([x], window) => sliding(x, window, ops.maxPool) },
  AveragePool: { layout: channelsLast, run: ([x], window) => sliding(x, window, ops.averagePool) },
  GlobalAveragePool: {
    layout: channelsLast,
    run([x]) {
      const images = x.rank === 4 ? (x as tf.Tensor4D) : flat(x);
      const y = tf.avgPool(images, [images.shape[1], images.shape[2]], 1, 'valid');
      return x.rank === 4 ? y : tf.reshape(y, x.shape.with(1, 1));
    },
  },

  Gemm: {
    layout: axisLast,
    run: ([x, matrix, offset], _, { bounds }) => ops.dense(x, matrix, { offset, bounds }),
  },
  MatMul: { layout: channelsLast, run: ([x, matrix], { axis }) => ops.matMulAlong(x, axis - 1, matrix) },
  BatchMatMul: { layout: plain, run: ([a, b]) => ops.matMul(a, b) },
  Embedding: {
    layout: ([indices], _, output) => ({ takes: [range(indices.shape.length)], gives: range(output.length) }),
    run: ([indices, table]) => tf.reshape(ops.lookUp(table, indices), [...indices.shape, -1]),
  },
  Attention: {
    layout: () => ({ takes: [[0, 2, 1, 3], [0, 3, 1, 2], [0, 2, 1, 3], range(4)], gives: [0, 2, 1, 3] }),
    run: attention,
  },

  BatchNormalization: {
    layout: ([x]) => alike(withLast(x.order, 1)),
    run([x, scale, offset, mean, variance], { epsilon }, { node, settings, bounds }) {
      const { statistics, frozen, observe } = settings;
      if (statistics === 'stored' || frozen?.has(node.inputs[1]))
        return ops.batchNormStored(x, [scale, offset, mean, variance], epsilon, bounds);
      return ops.batchNormTraining(x, scale, offset, { epsilon, bounds, observe: observe?.bind(null, node) });
    },
  },
  LayerNormalization: {
    layout: axisLast,
    run([x, scale, offset], { epsilon, rms }, { node, settings }) {
      const mask = settings.masks?.get(node.outputs[0]);
      return ops.clip(
        ops.layerNorm(x, scale, offset, { epsilon, centred: !rms, mask }),
        mask ? TAME : ops.UNBOUNDED,
      );
    },
  },
  GroupNormalization: {
    layout: ([x]) => ({ takes: [range(x.shape.length)], gives: withLast(range(x.shape.length), 1) }),
    run([x, gain, offset], { groups = x.shape[1]!, epsilon }, { node, settings, gives }) {
      const [runs, area] = [tf.reshape(x, [x.shape[0], groups, -1]), product(x.shape.slice(2))];
      // Every group has the same channels open.
      const open = settings.masks?.get(node.outputs[0]);
      const mask = open && new Float32Array(runs.shape[2]!).map((_, at) => open[Math.floor(at / area)]);
      const y = tf.reshape(ops.normalise(runs, { epsilon, centred: true, mask }), x.shape);
      return ops.affine(permuted(y, gives), { gain, offset, bounds: mask && TAME });
    },
  },

  Relu: clipping(),
  Clip: clipping(),
  Sigmoid: curve('sigmoid'),
  HardSigmoid: curve('hardSigmoid'),
  HardSwish: curve('hardSwish'),
  LeakyRelu: curve('leakyRelu'),
  Tanh: curve('tanh'),
  Erf: curve('erf'),
  Elu: curve('elu'),
  Selu: pointwise((x, { alpha, gamma }) => tf.mul(ops.activate(x, 'elu', { alpha }), gamma)),
  Celu: pointwise((x, { alpha }) => tf.mul(ops.activate(tf.mul(x, 1 / alpha), 'elu'), alpha)),
  Softplus: curve('softplus'),
  Softsign: curve('softsign'),
  Mish: curve('mish'),
  Exp: curve('exp'),
  Log: curve('log'),
  Sqrt: curve('sqrt'),
  Reciprocal: curve('reciprocal'),
  Abs: curve('abs'),
  Neg: curve('neg'),
  Sin: curve('sin'),
  Cos: curve('cos'),
  Pow: pointwise((x, { exponent }) => ops.activate(x, 'power', { alpha: exponent })),
  Gelu: pointwise((x, { approximate }) => ops.activate(x, approximate === 'none' ? 'gelu' : 'geluTanh')),
  Cast: pointwise((x) => x),

  Add: {
    layout: likeLargest,
    run: ([a, b], _, { bounds }) => ops.affine(tf.add(a, b), { bounds, isSpent: true }),
  },
  Sub: elementwise(tf.sub),
  Mul: elementwise(ops.multiply),
  Div: elementwise(tf.div),
  Max: elementwise(ops.maximum),
  Min: elementwise(ops.minimum),
  Where: elementwise(ops.where),
  PRelu: elementwise((x, slope) =>
    tf.add(ops.clip(x, [0, Infinity]), ops.multiply(ops.clip(x, [-Infinity, 0]), slope)),
  ),
  Softmax: { layout: axisLast, run: ([x]) => ops.softmax(x) },
  LogSoftmax: { layout: axisLast, run: ([x]) => ops.logSoftmax(x) },
  Reduce: {
    layout([{ order }], { axes, keepdims }) {
      const left = order.filter((axis) => keepdims || !axes.includes(axis));
      return { takes: [order], gives: left.map((axis) => left.filter((other) => other < axis).length) };
    },
    run([x], { kind, axes, keepdims }, { takes: [order] }) {
      const places = axes.map((axis) => order!.indexOf(axis)).sort();
      const y = REDUCTIONS[kind](x, places);
      return keepdims
        ? y
        : tf.reshape(
            y,
            x.shape.filter((_, place) => !places.includes(place)),
          );
    },
  },

  Concat: {
    layout: likeLargest,
    run(inputs, { axis = 1 }, { gives }) {
      if (inputs.length === 1) return inputs[0];
      const rows = Math.max(...inputs.map(({ shape }) => shape[gives.indexOf(0)]));
      return tf.concat(
        axis === 0 ? inputs : inputs.map((x) => withRows(x, rows, gives.indexOf(0))),
        gives.indexOf(axis),
      );
    },
  },
  Flatten: reshaping(() => [0, -1]),
  Reshape: reshaping(({ shape }) => shape),
  Transpose: {
    layout: ([{ order }], { perm }) => ({ takes: [order], gives: order.map((axis) => perm.indexOf(axis)) }),
    run: ([x]) => x,
  },
  Slice: {
    layout: asItComes,
    run([x], { axis, start, end, step }, { gives }) {
      const [place, length] = [gives.indexOf(axis), Math.ceil((end - start) / step)];
      if (step === 1)
        return tf.slice(x, range(x.rank).fill(0).with(place, start), x.shape.with(place, length));
      return ops.resample(
        x,
        place,
        range(length).map((index): Taps[number] => [[start + index * step, 1]]),
      );
    },
  },
  Gather: {
    layout: asItComes,
    run: ([x], { axis, indices }, { gives }) => ops.gather(x, Int32Array.from(indices), gives.indexOf(axis)),
  },
  Expand: {
    layout: likeLargest,
    run: ([x], { shape }, { gives }) =>
      ops.broadcastTo(
        x,
        gives.map((axis, place) => Math.max(x.shape[place], shape[axis + shape.length - x.rank] ?? 1)),
      ),
  },
  DepthToSpace: {
    layout: channelsLast,
    run([x], { blocksize: side, mode }) {
      const [count, height, width, depth] = x.shape as number[];
      const channels = depth / side ** 2;
      const shape = [count, height * side, width * side, channels];
      return mode === 'DCR'
        ? rearranged(x, [count * height, width, side, side, channels], [0, 2, 1, 3, 4], shape)
        : rearranged(x, [count * height, width, channels, side, side], [0, 3, 1, 4, 2], shape);
    },
  },
  SpaceToDepth: {
    layout: channelsLast,
    run([x], { blocksize: side }) {
      const [count, height, width, channels] = x.shape as number[];
      const parts = [(count * height) / side, side, width / side, side * channels];
      return rearranged(x, parts, [0, 2, 1, 3], [count, height / side, width / side, -1]);
    },
  },
  Pad: {
    layout: asItComes,
    run([x], attributes, { gives }) {
      const { mode = 'constant', value } = attributes;
      const all = paddingsOf(shapeIn(x, gives), attributes);
      const paddings = gives.map((axis) => all[axis]);
      // A constant pad reads the input only where it crops.
      const reaches = paddings.map((pair) =>
        pair.map((pad) => (mode === 'constant' ? Math.min(0, pad) : pad)),
      );
      const y = reaches.reduce(
        (rest, [before, after], place) =>
          before || after ? ops.resample(rest, place, padTaps(mode, x.shape[place], before, after)) : rest,
        x,
      );
      return mode === 'constant'
        ? tf.pad(
            y,
            paddings.map(([before, after]) => [Math.max(0, before), Math.max(0, after)]),
            value,
          )
        : y;
    },
  },
  Resize: {
    layout: channelsLast,
    // The width goes first, since its short rows are the slower pass.
    run: ([x], { scales, sizes, ...method }) =>
      scales.reduceRight((y, scale, axis) => {
        const from = x.shape[1 + axis];
        return scale === 1
          ? y
          : ops.resample(
              y,
              1 + axis,
              resizeTaps(method, from, sizes?.[axis] ?? resizedLength(from, scale), scale),
            );
      }, x),
  },
};
