/**
 * The kernels of `--space common`: those of random pieces of convolutional networks. No real model is among them;
 * their sizes are drawn from the ranges that image models use.
 */
import { floatTensor, int64Tensor } from '../onnx/proto.js';
import type { Sketched } from '../onnx/sketch.js';
import { range } from '../support/numbers.js';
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
import type { Kernel } from './kernels.js';
import { COMMON } from './table.js';

const PIECES = 4000;
/** Larger kernels are rare, slow to time, and in proportion to these. */
const MOST_MACS = 1.2e9;

const relu6: Step = ({ sketch }, x) => sketch.relu6(x);
/** As exporters write it before opset 14. */
const spelledHardSwish: Step = (draw, x) =>
  scalar('Div')(draw, draw.sketch.op('Mul', [x, chain(scalar('Add'), relu6)(draw, x)]));

const USUAL_ENDS = [
  chain(),
  chain(),
  relu,
  relu,
  relu,
  relu6,
  residual,
  chain(residual, relu),
  gated('Sigmoid'),
  unary('HardSwish'),
];
const RARE_ENDS = [
  ...['Sigmoid', 'HardSigmoid', 'LeakyRelu', 'Tanh'].map(unary),
  ...[
    gated('HardSigmoid'),
    perChannel('PRelu'),
    spelledHardSwish,
    chain(relu6, residual),
    chain(gated('Sigmoid'), residual),
  ],
];
const end: Step = (draw, x) => draw.pick(draw.uniform() < 0.85 ? USUAL_ENDS : RARE_ENDS)(draw, x);
const stride = (draw: Draw): number => draw.pick([1, 1, 1, 2]);

const pointwise: Step = (draw, x) =>
  draw.sketch.conv(x, draw.outWidth(x), { stride: draw.pick([1, 1, 1, 1, 1, 2]) });
const dense: Step = (draw, x) => {
  const kernel = draw.pick([3, 3, 3, 3, 3, 3, 5, 5, 7, 2]);
  const window =
    kernel === 2 ? { stride: 2 } : { stride: stride(draw), dilation: draw.uniform() < 0.06 ? 2 : 1 };
  return draw.sketch.conv(x, draw.outWidth(x), { kernel, ...window });
};
const depthwise: Step = (draw, x) =>
  draw.sketch.conv(x, x.shape[1], {
    kernel: draw.pick([3, 3, 3, 5, 5, 7]),
    stride: stride(draw),
    group: x.shape[1],
    dilation: draw.uniform() < 0.05 ? 2 : 1,
  });

function grouped(draw: Draw): Sketched {
  const [group, { shape }] = [draw.pick([2, 2, 3, 4, 4, 8, 16, 32]), draw.map()];
  const step = draw.pick([16, 16, 8, 4, 2]);
  const fitted = (channels: number): number =>
    group * step * Math.max(1, Math.round(channels / group / step));
  const x = draw.sketch.input(shape.with(1, fitted(shape[1])));
  return draw.sketch.conv(x, fitted(draw.outWidth(x)), {
    kernel: draw.pick([1, 1, 3, 3, 3, 5]),
    stride: stride(draw),
    group,
  });
}

function stem(draw: Draw): Sketched {
  const [kernel, stride] = draw.pick([
    [3, 1],
    [3, 2],
    [3, 2],
    [5, 1],
    [5, 2],
    [7, 2],
    [4, 4],
    [11, 4],
    [1, 1],
  ]);
  const side = draw.pick([28, 32, 64, 96, 128, 160, 224, 224, 320, 416]);
  const x = draw.sketch.input([draw.batch, draw.pick([1, 3, 3, 3, 8]), side, side]);
  return draw.sketch.conv(x, draw.width(draw.between(8, 128)), { kernel, stride });
}

const pool: Step = (draw, x) => {
  const whole = x.shape[2] <= 8 ? [[x.shape[2], 1, 0]] : [];
  const [kernel, stride, pad] = draw.pick([
    [2, 2, 0],
    [3, 2, 0],
    [3, 2, 1],
    [3, 1, 1],
    [5, 1, 2],
    ...whole,
    ...whole,
    ...whole,
  ]);
  return draw.sketch.pool(draw.pick(['MaxPool', 'AveragePool'] as const), x, { kernel, stride, pad });
};

const squeezeExcite: Step = (draw, x) => {
  const { sketch } = draw;
  const squeezed = sketch.conv(sketch.globalPool(x), draw.width(x.shape[1] / draw.pick([4, 4, 16, 24, 32])));
  const gate = sketch.conv(draw.pick([relu, gated('Sigmoid')])(draw, squeezed), x.shape[1]);
  return sketch.op('Mul', [x, unary(draw.pick(['Sigmoid', 'HardSigmoid']))(draw, gate)]);
};

const concat: Step = (draw, x) => {
  const others = range(draw.pick([1, 1, 1, 2, 3])).map(() =>
    draw.sketch.input(x.shape.with(1, draw.pick([x.shape[1], 32, draw.outWidth(x)]))),
  );
  const channels = others.reduce((total, { shape }) => total + shape[1], x.shape[1]);
  return draw.sketch.op('Concat', [x, ...others], x.shape.with(1, channels), { axis: 1 });
};

function inFours(draw: Draw): Sketched {
  const { shape } = draw.map();
  return draw.sketch.input(shape.with(1, 4 * Math.ceil(shape[1] / 4)));
}

function shuffle(draw: Draw): Sketched {
  const [x, groups] = [inFours(draw), draw.pick([2, 2, 4])];
  const [batch, channels, ...extent] = x.shape;
  const grouped = reshaped(draw, x, [batch, groups, channels / groups, ...extent]);
  return reshaped(draw, transposed(draw, grouped, [0, 2, 1, 3, 4]), x.shape);
}

/** Half the channels of a layer's result or of a shuffle's, for a layer or to be joined again. */
function halve(draw: Draw): Sketched {
  const { sketch } = draw;
  const whole = inFours(draw);
  const x = draw.pick([whole, reshaped(draw, whole, whole.shape)]);
  const shape = x.shape.with(1, x.shape[1] / 2);
  const bounds = [0, shape[1], 1].map((value) => sketch.constant(int64Tensor([value])));
  const half =
    draw.uniform() < 0.5
      ? sketch.op('Slice', [x, ...bounds], shape)
      : sketch.split('Split', [x], [shape, shape], { axis: 1 })[0];
  return draw.uniform() < 0.5 ? half : sketch.flatten(concat(draw, half));
}

const resize: Step = (draw, x) => {
  const shape = x.shape.map((size, axis) => (axis < 2 ? size : 2 * size));
  const scales = draw.sketch.constant(floatTensor([4], [1, 1, 2, 2]));
  const modes = { mode: 'nearest', nearest_mode: 'floor', coordinate_transformation_mode: 'asymmetric' };
  return draw.sketch.op(
    'Resize',
    [x, undefined, scales],
    shape,
    draw.pick([modes, modes, { mode: 'linear' }]),
  );
};

const ALONE = [
  ...[...USUAL_ENDS, ...RARE_ENDS, chain(norm, relu), chain(norm, relu), norm],
  ...[
    chain(norm, perChannel('Mul'), perChannel('Add'), relu),
    chain(scalar('Mul'), scalar('Sub')),
    chain(perChannel('Sub'), perChannel('Div')),
  ],
];

/** The end of a classifier. */
function classifier(draw: Draw): Sketched {
  const { sketch } = draw;
  const side = draw.pick([4, 7, 7, 7, 8, 13]);
  const x = sketch.input([draw.batch, draw.width(draw.between(64, 2560)), side, side]);
  const mean = (): Sketched =>
    sketch.op('ReduceMean', [x], x.shape.slice(0, 2), { axes: [2, 3], keepdims: 0 });
  const window = (): Sketched =>
    sketch.flatten(sketch.pool('AveragePool', x, { kernel: x.shape[2], pad: 0 }));
  const features = draw.pick([
    window,
    () => sketch.flatten(sketch.globalPool(x)),
    () => sketch.flatten(x),
    mean,
  ])();
  const hidden = draw.pick([relu, relu, unary('HardSwish'), chain()])(
    draw,
    sketch.linear(features, draw.width(draw.between(64, 2560)) * draw.pick([1, 2])),
  );
  return sketch.op('Softmax', [sketch.linear(hidden, draw.pick([10, 100, 1000, 1000]))]);
}

/** The end of a detector, which lists its predictions by place. */
function detector(draw: Draw): Sketched {
  const x = draw.sketch.conv(draw.map(draw.pick([5, 10, 20, 40, 80])), draw.pick([1, 2, 4, 10, 16, 36, 80]));
  const [batch, channels, height, width] = x.shape;
  const list = draw.pick([
    () => reshaped(draw, transposed(draw, x, [0, 2, 3, 1]), [batch, height * width, channels]),
    () => transposed(draw, reshaped(draw, x, [batch, channels, height * width]), [0, 2, 1]),
  ])();
  return draw.pick([unary('Sigmoid'), unary('Softmax'), chain()])(draw, list);
}

const ended =
  (make: (draw: Draw) => Sketched) =>
  (draw: Draw): Sketched =>
    end(draw, make(draw));

const MAKERS: Maker[] = [
  [26, onMap(pointwise, end)],
  [21, onMap(dense, end)],
  [14, onMap(depthwise, end)],
  [8, ended(grouped)],
  [4, ended(stem)],
  [7, onMap(pool)],
  [2, onMap(squeezeExcite)],
  [2.5, onMap(concat)],
  [0.7, shuffle],
  [1.4, halve],
  [1.5, onMap(resize)],
  [8, onMap((draw, x) => draw.pick(ALONE)(draw, x))],
  [0.7, onMap(({ sketch }, x) => sketch.op('LRN', [x], x.shape, { size: 5 }))],
  [1.6, classifier],
  [1.2, detector],
];

export function commonKernels(batch: number): Kernel[] {
  return drawnKernels({ name: COMMON, pieces: PIECES, makers: MAKERS, mostMacs: MOST_MACS }, batch);
}
