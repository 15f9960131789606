/**
 * The second part of `--space common`: pieces of transformers, and the norms, activations, reductions and up-sampling
 * of newer convolutional networks. As in the first part, no real model is among them.
 */
import { floatTensor, int64Tensor } from '../onnx/proto.js';
import type { Sketched } from '../onnx/sketch.js';
import { clamp, product, range } from '../support/numbers.js';
import {
  chain,
  drawnKernels,
  gated,
  norm,
  onMap,
  perChannel,
  relu,
  reshaped,
  residual,
  scalar,
  transposed,
  unary,
  type Draw,
  type Maker,
  type Step,
} from './draw.js';
import { featuresOf } from './features.js';
import { dynamicProduct } from './integers.js';
import type { Kernel } from './kernels.js';

const PIECES = 2200;
/** A larger product is in proportion to these. */
const MOST_MACS = 6e8;
/** The first with `LayerNormalization`, the last where `ReduceMean` has its axes as an attribute. */
const OPSET = 17;
const RMS_OPSET = 23;

const lengthOf = (draw: Draw): number => draw.between(4, 1024);
const widthOf = (draw: Draw): number => draw.width(draw.between(24, 1536));
const tokens = (draw: Draw, length = lengthOf(draw)): Sketched =>
  draw.sketch.input([draw.batch, length, widthOf(draw)]);

/** With its channels last. */
function turnedMap(draw: Draw): Sketched {
  return transposed(draw, draw.map(), [0, 2, 3, 1]);
}

const turnedBack: Step = (draw, x) => transposed(draw, x, [0, 3, 1, 2]);
/** At times, it puts a feature map into ONNX's layout. Only such kernels tell an op's own cost from that of converting. */
const unlaid: Step = (draw, x) => (draw.uniform() < 0.35 ? reshaped(draw, x, x.shape) : x);
const onAnyMap = (step: Step): ((draw: Draw) => Sketched) => onMap(unlaid, step, unlaid);
const perFeature =
  (op: string): Step =>
  ({ sketch }, x) =>
    sketch.op(op, [x, sketch.weight(x.shape.at(-1)!)]);
/** `op` of a value and of what `step` makes of it. */
const withOwn =
  (op: string, step: Step): Step =>
  (draw, x) =>
    draw.sketch.op(op, [x, step(draw, x)]);
const constant =
  (op: string, value: number): Step =>
  ({ sketch }, x) =>
    sketch.op(op, [x, sketch.constant(floatTensor([], [value]))]);
const reduced =
  (op: string, axes: number[]): Step =>
  ({ sketch }, x) => {
    const shape = x.shape.map((size, axis) =>
      axes.includes(axis) || axes.includes(axis - x.shape.length) ? 1 : size,
    );
    return op === 'ReduceSum'
      ? sketch.op(op, [x, sketch.constant(int64Tensor(axes))], shape)
      : sketch.op(op, [x], shape, { axes });
  };

// The runtime fuses these only with their true constants.
const gelu = chain(
  withOwn('Mul', chain(constant('Div', Math.SQRT2), unary('Erf'), constant('Add', 1))),
  constant('Mul', 0.5),
);
const tanhGelu: Step = (draw, x) => {
  const half = constant('Mul', 0.5)(draw, x);
  const cubic = withOwn('Add', chain(constant('Pow', 3), constant('Mul', 0.044715)));
  const step = chain(cubic, constant('Mul', Math.sqrt(2 / Math.PI)), unary('Tanh'), constant('Add', 1));
  return draw.sketch.op('Mul', [half, step(draw, x)]);
};
const quickGelu = withOwn('Mul', chain(constant('Mul', 1.702), unary('Sigmoid')));
const mish = withOwn('Mul', chain(unary('Softplus'), unary('Tanh')));
const gate: Step = ({ sketch }, x) => sketch.op('Mul', [x, sketch.input(x.shape)]);
const ACTIVATIONS = [gelu, gelu, gelu, tanhGelu, quickGelu, gated('Sigmoid'), relu];

const layerNorm: Step = ({ sketch }, x) =>
  sketch.op('LayerNormalization', [x, ...range(2).map(() => sketch.weight(x.shape.at(-1)!))], x.shape, {
    axis: -1,
  });
const rmsNorm: Step = ({ sketch }, x) => {
  sketch.opset = RMS_OPSET;
  return sketch.op('RMSNormalization', [x, sketch.weight(x.shape.at(-1)!)], x.shape, { axis: -1 });
};
const rootMeanSquare = chain(
  constant('Pow', 2),
  reduced('ReduceMean', [-1]),
  constant('Add', 1e-6),
  unary('Sqrt'),
);
const spelledRmsNorm: Step = (draw, x) =>
  chain(
    draw.pick([
      withOwn('Div', rootMeanSquare),
      withOwn('Mul', chain(rootMeanSquare, unary('Reciprocal'))),
      withOwn('Mul', chain(rootMeanSquare, constant('Div', 1))),
    ]),
    perFeature('Mul'),
  )(draw, x);
const instanceNorm: Step = ({ sketch }, x) =>
  sketch.op('InstanceNormalization', [x, ...range(2).map(() => sketch.weight(x.shape[1]))]);
/** As exporters write it. */
const groupNorm: Step = (draw, x) => {
  const [batch, channels, height, width] = x.shape;
  const groups = [32, 16, 8, 4, 1].find((count) => channels % count === 0)!;
  const normed = instanceNorm(draw, reshaped(draw, x, [batch, groups, (channels / groups) * height * width]));
  const affine = chain(perChannel('Mul'), perChannel('Add'), draw.pick([chain(), relu, gated('Sigmoid')]));
  return affine(draw, reshaped(draw, normed, x.shape));
};

function projected({ sketch }: Draw, x: Sketched, features: number): Sketched {
  return sketch.op('MatMul', [x, sketch.weight(x.shape.at(-1)!, features)], x.shape.with(-1, features));
}

function linear(draw: Draw, project = projected): Sketched {
  const x = project === projected && draw.uniform() < 0.15 ? turnedMap(draw) : tokens(draw);
  const features =
    project === projected && draw.uniform() < 0.04
      ? draw.between(4000, 32_000)
      : x.shape.at(-1)! * draw.pick([1, 1, 3, 4, 4, 1 / 4, 1 / 4]);
  const y = project(draw, x, Math.max(2, Math.round(features)));
  const end = draw.pick([
    ...[chain(), chain(), chain(), residual, residual, residual, ...ACTIVATIONS],
    ...[chain(gated('Sigmoid'), gate), chain(perFeature('Mul'), residual), scalar('Mul')],
    ...[chain(residual, layerNorm), chain(residual, layerNorm)],
  ]);
  const z = chain(draw.uniform() < 0.85 ? perFeature('Add') : chain(), end)(draw, y);
  return z.shape.length === 4 ? turnedBack(draw, z) : z;
}

function attention(draw: Draw): Sketched {
  const { sketch } = draw;
  const [heads, size] = [
    draw.pick([1, 2, 3, 4, 6, 8, 12, 12, 16]),
    draw.pick([8, 16, 24, 32, 32, 48, 64, 64, 64, 128]),
  ];
  const queries = lengthOf(draw);
  const keys = draw.uniform() < 0.8 ? queries : lengthOf(draw);
  // Attention within windows has them as its batch.
  const batch = draw.batch * (queries <= 64 ? draw.pick([1, 1, 1, 4, 16, 64]) : 1);
  const headsOf = (length: number, perm: number[]): Sketched =>
    transposed(draw, sketch.input([batch, length, heads, size]), perm);
  const times = (a: Sketched, b: Sketched): Sketched =>
    sketch.op('MatMul', [a, b], a.shape.with(-1, b.shape.at(-1)!));
  const q = draw.pick([true, false])
    ? headsOf(queries, [0, 2, 1, 3])
    : sketch.input([batch, heads, queries, size]);
  const k = draw.pick([
    () => headsOf(keys, [0, 2, 3, 1]),
    () => transposed(draw, sketch.input([batch, heads, keys, size]), [0, 1, 3, 2]),
    () => sketch.input([batch, heads, size, keys]),
  ])();
  const scores = draw.pick([
    () => times(scalar('Mul')(draw, q), scalar('Mul')(draw, k)),
    () => times(scalar('Mul')(draw, q), k),
    () => scalar(draw.pick(['Mul', 'Div']))(draw, times(q, k)),
    () => times(q, k),
  ])();
  const bias = draw.pick([
    () => undefined,
    () => sketch.input([batch, 1, draw.pick([1, queries]), keys]),
    () => sketch.weight(1, draw.pick([1, heads]), queries, keys),
  ])();
  const zero = sketch.constant(floatTensor([], [0]));
  let shares = sketch.op('Softmax', [bias ? sketch.op('Add', [scores, bias]) : scores], scores.shape, {
    axis: -1,
  });
  if (draw.uniform() < 0.3)
    shares = sketch.op('Where', [sketch.typed('bool', sketch.op('IsNaN', [shares])), zero, shares]);
  const v = draw.pick([true, false]) ? headsOf(keys, [0, 2, 1, 3]) : sketch.input([batch, heads, keys, size]);
  const joined = transposed(draw, times(shares, v), [0, 2, 1, 3]);
  return reshaped(draw, joined, [batch, queries, heads * size]);
}

/** The moves between a layer, heads, windows and a feature map. */
function rearranged(draw: Draw): Sketched {
  const { sketch, batch } = draw;
  const [length, heads, size] = [lengthOf(draw), draw.pick([2, 3, 4, 6, 12]), draw.pick([8, 16, 32, 64])];
  const windows = draw.pick([1, 2, 4, 8]);
  const [shape, perm] = draw.pick([
    [
      [batch, length, 3, heads, size],
      [2, 0, 3, 1, 4],
    ],
    [
      [batch, length, 3, heads, size],
      [2, 0, 3, 1, 4],
    ],
    [
      [batch * heads, length, size],
      [0, 2, 1],
    ],
    [
      [batch, heads, length, size],
      [0, 1, 3, 2],
    ],
    [
      [batch, length, heads, size],
      [0, 2, 3, 1],
    ],
    [
      [batch, windows, 7, windows, 7, heads * size],
      [0, 1, 3, 2, 4, 5],
    ],
  ]);
  const y = transposed(draw, reshaped(draw, sketch.input(shape), shape), perm);
  if (perm[0] !== 2) return reshaped(draw, y, y.shape);
  const [part] = sketch.split(
    'Split',
    [y],
    range(3).map(() => y.shape.with(0, 1)),
    { axis: 0 },
  );
  return reshaped(draw, part, part.shape.slice(1));
}

/** A convolution whose windows do not overlap. */
function patches(draw: Draw): Sketched {
  const kernel = draw.pick([8, 14, 16, 16, 32]);
  const side = kernel * draw.between(4, 24);
  return draw.sketch.conv(draw.sketch.input([draw.batch, 3, side, side]), widthOf(draw), {
    kernel,
    stride: kernel,
    pad: 0,
  });
}

/** Up to whole windows, with the channels last. */
function padded(draw: Draw): Sketched {
  const [x, more] = [turnedMap(draw), draw.pick([0, 1, 3])];
  const pads = draw.sketch.constant(int64Tensor([0, 0, 0, 0, 0, more, more, 0]));
  const shape = x.shape.map((size, axis) => (axis === 1 || axis === 2 ? size + more : size));
  return reshaped(draw, draw.sketch.op('Pad', [x, pads], shape), [shape[0], shape[1] * shape[2], shape[3]]);
}

function lookup(draw: Draw): Sketched {
  const { sketch, batch } = draw;
  const [length, features] = [lengthOf(draw), widthOf(draw)];
  const ids = sketch.typed('int64', sketch.input([batch, length]));
  const rows = sketch.op(
    'Gather',
    [sketch.weight(draw.between(2, 4000), features), ids],
    [batch, length, features],
  );
  const positions: Step = (_, x) => sketch.op('Add', [x, sketch.weight(1, length, features)]);
  return draw.pick([
    positions,
    positions,
    chain(residual, positions),
    chain(scalar('Mul'), positions),
    residual,
  ])(draw, rows);
}

/** A class token joins the others, or is taken from them. */
function classToken(draw: Draw): Sketched {
  const { sketch } = draw;
  const x = tokens(draw);
  const [batch, length, features] = x.shape;
  return draw.pick([
    () =>
      sketch.op('Gather', [x, sketch.constant({ ...int64Tensor([0]), dims: [] })], [batch, features], {
        axis: 1,
      }),
    () =>
      sketch.op('Concat', [sketch.input([batch, 1, features]), x], [batch, length + 1, features], {
        axis: 1,
      }),
  ])();
}

/** From the mask of a sentence to what is added to the scores. */
function mask(draw: Draw): Sketched {
  const { sketch, batch } = draw;
  const length = lengthOf(draw);
  const [row, square] = [1, length].map((rows) => [batch, 1, rows, length]);
  const given = sketch.typed('int64', sketch.input([batch, length]));
  const flags = sketch.typed('bool', sketch.op('Cast', [given], given.shape, { to: 9 }));
  const spread = sketch.op(
    'Expand',
    [sketch.typed('bool', reshaped(draw, flags, row)), sketch.constant(int64Tensor(square))],
    square,
  );
  const both = sketch.op('And', [sketch.typed('bool', spread), sketch.typed('bool', sketch.input(square))]);
  const [open, closed] = [0, -1e4].map((value) => sketch.constant(floatTensor([], [value])));
  const bias = draw.pick([
    () => sketch.op('Where', [sketch.typed('bool', both), open, closed]),
    () =>
      chain(scalar('Sub'), draw.pick([chain(), scalar('Mul')]))(
        draw,
        sketch.op('Cast', [sketch.typed('bool', both)], square, { to: 1 }),
      ),
  ])();
  return reshaped(draw, bias, [batch, length, length]);
}

function reduction(draw: Draw): Sketched {
  const op = draw.pick(['ReduceMean', 'ReduceMean', 'ReduceSum', 'ReduceMax', 'ReduceL2']);
  return draw.pick([true, false])
    ? onAnyMap(reduced(op, draw.pick([[2, 3], [2, 3], [1]])))(draw)
    : reduced(op, [draw.pick([1, -1])])(draw, tokens(draw));
}

const transposedConvolution: Step = (draw, x) => {
  const [kernel, stride, pad] = draw.pick([
    [2, 2, 0],
    [2, 2, 0],
    [4, 2, 1],
    [3, 2, 1],
    [4, 4, 0],
  ]);
  const channels = draw.uniform() < 0.15 ? draw.pick([1, 3]) : draw.width(x.shape[1] / draw.pick([1, 2, 2]));
  const extent = x.shape.slice(2).map((size) => stride * (size - 1) + kernel - 2 * pad);
  const operands = [
    x,
    draw.sketch.weight(x.shape[1], channels, kernel, kernel),
    draw.sketch.weight(channels),
  ];
  const y = draw.sketch.op('ConvTranspose', operands, [x.shape[0], channels, ...extent], {
    strides: [stride, stride],
    pads: [pad, pad, pad, pad],
  });
  return draw.pick([chain(), chain(), relu, chain(norm, relu)])(draw, y);
};

const resize: Step = (draw, x) => {
  const scale = draw.pick([2, 2, 4, 8, 1.5, 0.5]);
  const shape = x.shape.map((size, axis) => (axis < 2 ? size : Math.floor(scale * size)));
  const scales = draw.sketch.constant(floatTensor([4], [1, 1, scale, scale]));
  const mode = draw.pick(['nearest', 'linear', 'linear', 'cubic']);
  const rounding = mode === 'nearest' && {
    nearest_mode: 'floor',
    coordinate_transformation_mode: 'asymmetric',
  };
  return draw.sketch.op('Resize', [x, undefined, scales], shape, { mode, ...rounding });
};

function pixelShuffle(draw: Draw): Sketched {
  const [[batch, channels, ...extent], blocksize] = [draw.map().shape, draw.pick([2, 2, 3, 4])];
  const made = clamp(Math.round(channels / blocksize ** 2), 1, 256);
  const x = draw.sketch.input([batch, made * blocksize ** 2, ...extent]);
  const shape = [batch, made, ...extent.map((size) => blocksize * size)];
  return unlaid(draw, draw.sketch.op('DepthToSpace', [unlaid(draw, x)], shape, { blocksize, mode: 'CRD' }));
}

const convolution: Step = (draw, x) =>
  draw.sketch.conv(x, draw.outWidth(x), { kernel: draw.pick([1, 1, 3]) });
const oneOf =
  (...steps: Step[]): Step =>
  (draw, x) =>
    draw.pick(steps)(draw, x);
const NEWER = oneOf(gelu, gelu, tanhGelu, quickGelu, mish, unary('Elu'));
const onTokens =
  (step: Step) =>
  (draw: Draw): Sketched =>
    step(draw, tokens(draw));

/** Ops that a runtime fuses into nothing. Each is a pass of its own, wherever it stands. */
const SINGLE_OPS = oneOf(
  ...[
    'Sqrt',
    'Reciprocal',
    'Neg',
    'Abs',
    'Exp',
    'Log',
    'Erf',
    'Tanh',
    'Sigmoid',
    'HardSwish',
    'Softplus',
  ].map(unary),
  ...[constant('Pow', 2), scalar('Div'), scalar('Mul'), perFeature('Div'), residual, relu, norm],
  ({ sketch }, x) => sketch.op('Div', [x, sketch.input(x.shape)]),
);

/** Tokens, or the heads of tokens, are cut, joined or repeated along one of their axes. */
function moved(draw: Draw): Sketched {
  const { sketch, batch } = draw;
  const heads = [batch, draw.pick([2, 4, 8]), lengthOf(draw), draw.pick([16, 32, 64])];
  const x = draw.pick([true, false]) ? tokens(draw) : reshaped(draw, sketch.input(heads), heads);
  const axis = 1 + draw.below(x.shape.length - 1);
  const size = x.shape[axis];
  const part = x.shape.with(axis, draw.pick([size - 1, size >> 1]));
  const list = (...values: number[]): Sketched => sketch.constant(int64Tensor(values));
  const y = draw.pick([
    () => sketch.op('Slice', [x, list(0), list(part[axis]), list(axis)], part),
    () => sketch.op('Concat', [x, sketch.input(part)], x.shape.with(axis, size + part[axis]), { axis }),
    () => sketch.op('Expand', [sketch.input(x.shape.with(axis, 1)), list(...x.shape)], x.shape),
  ])();
  return reshaped(draw, y, [batch, product(y.shape.slice(1))]);
}

/** Any order of three to six axes, of which some are as short as the side of a patch. */
function permuted(draw: Draw): Sketched {
  const sizes = range(2 + draw.below(4)).map((axis) =>
    axis < 2 ? draw.between(8, 200) : draw.pick([2, 2, 3, 4, 8, 16]),
  );
  const shape = [draw.batch, ...draw.shuffled(sizes)];
  const perm = draw.shuffled(range(shape.length));
  const y = transposed(draw, reshaped(draw, draw.sketch.input(shape), shape), perm);
  return reshaped(draw, y, [draw.batch, product(sizes)]);
}

const channelGate: Step = ({ sketch }, x) =>
  sketch.op('Mul', [x, sketch.op('Sigmoid', [sketch.input([...x.shape.slice(0, 2), 1, 1])])]);

/** Windows that the first part lacks: very small or large depthwise ones, with several filters a channel, and patches of a map. */
const unusualConvolution: Step = (draw, x) => {
  const [{ sketch }, [, channels, side]] = [draw, x.shape];
  const patch = Math.min(side, draw.pick([2, 4, 4, 8]));
  const window = { kernel: draw.pick([1, 3, 3, 7, 9, 11]), stride: draw.pick([1, 1, 2]), group: channels };
  return draw.pick([
    () => sketch.conv(x, channels, window),
    () => sketch.conv(x, 2 * channels, window),
    () => sketch.conv(x, draw.outWidth(x), { kernel: patch, stride: patch, pad: 0 }),
  ])();
};

const MAKERS: Maker[] = [
  [30, linear],
  [7, (draw) => linear(draw, dynamicProduct)],
  [9, onTokens(SINGLE_OPS)],
  [4, moved],
  [5, permuted],
  [4, onMap(channelGate)],
  [6, onMap(unusualConvolution, oneOf(chain(), chain(), gelu, residual))],
  [9, attention],
  [4, onTokens(oneOf(layerNorm, chain(residual, layerNorm), rmsNorm, spelledRmsNorm))],
  [
    2,
    (draw) =>
      chain(layerNorm, turnedBack, oneOf(chain(), chain(perChannel('Mul'), residual)))(draw, turnedMap(draw)),
  ],
  [2.5, onAnyMap(oneOf(instanceNorm, groupNorm))],
  [4, rearranged],
  [2.5, patches],
  [1.2, padded],
  [1.5, lookup],
  [2, classToken],
  [1, mask],
  [5, reduction],
  [3, onAnyMap(NEWER)],
  [2, onTokens(oneOf(NEWER, gate, perFeature('Add'), perFeature('Mul')))],
  [3, onMap(convolution, gelu)],
  [5, onAnyMap(transposedConvolution)],
  [4, onAnyMap(resize)],
  [1.2, pixelShuffle],
];

export function modernKernels(batch: number): Kernel[] {
  const kernels = drawnKernels(
    { name: 'modern', pieces: PIECES, makers: MAKERS, mostMacs: MOST_MACS, opset: OPSET },
    batch,
  );
  // The first part has enough of these.
  return kernels.filter(({ key }) => featuresOf(key, 1)?.family !== 'view');
}
