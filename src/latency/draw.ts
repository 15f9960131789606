/** Random pieces of networks, from which `--space common` takes its kernels. */
import { macsOf } from '../onnx/macs.js';
import { floatTensor, int64Tensor } from '../onnx/proto.js';
import { Sketch, type Sketched } from '../onnx/sketch.js';
import { clamp, product, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { distinct, kernelsOf, type Kernel } from './kernels.js';

const SIDES = [
  4, 5, 7, 7, 8, 10, 13, 14, 14, 16, 20, 27, 28, 28, 32, 40, 55, 56, 56, 64, 80, 112, 112, 160, 224,
];
/** Larger kernels are rare, slow to time, and in proportion to these. */
const MOST_ELEMENTS = 3.3e6;
const MOST_WEIGHTS = 6e7;

export class Draw extends Random {
  readonly sketch = new Sketch();

  constructor(
    stream: string,
    index: number,
    readonly batch: number,
  ) {
    super(stream, index);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  between(low: number, high: number): number {
    return Math.round(low * (high / low) ** this.uniform());
  }

  /** Most networks keep their widths to multiples of 8 or 16; pruned ones do not. */
  width(channels: number): number {
    const step = this.pick([16, 16, 16, 8, 8, 4, 1, 1]);
    return Math.max(step, 5, step * Math.round(Math.min(channels, 2560) / step));
  }

  /** A feature map: the smaller its side, the more channels it has. */
  map(side = this.pick(SIDES)): Sketched {
    const channels = this.width(this.between(clamp(200 / side, 6, 24), clamp(16_000 / side, 64, 2560)));
    return this.sketch.input([this.batch, channels, side, side]);
  }

  outWidth({ shape }: Sketched): number {
    return this.width(shape[1] * 2 ** (this.pick([0, 1, 2.7, 2.7]) * (2 * this.uniform() - 1)));
  }
}

export type Step = (draw: Draw, x: Sketched) => Sketched;

export const unary =
  (op: string): Step =>
  ({ sketch }, x) =>
    sketch.op(op, [x]);
export const gated =
  (op: string): Step =>
  ({ sketch }, x) =>
    sketch.op('Mul', [x, sketch.op(op, [x])]);
export const perChannel =
  (op: string): Step =>
  ({ sketch }, x) =>
    sketch.op(op, [x, sketch.weight(x.shape[1], 1, 1)]);
export const scalar =
  (op: string): Step =>
  ({ sketch }, x) =>
    sketch.op(op, [x, sketch.constant(floatTensor([], [3]))]);
export const chain =
  (...steps: Step[]): Step =>
  (draw, x) =>
    steps.reduce((value, step) => step(draw, value), x);
export const relu = unary('Relu');
export const residual: Step = ({ sketch }, x) => sketch.op('Add', [x, sketch.input(x.shape)]);
export const norm: Step = ({ sketch }, x) =>
  sketch.op('BatchNormalization', [x, ...range(4).map(() => sketch.weight(x.shape[1]))]);

export function reshaped({ sketch }: Draw, x: Sketched, shape: readonly number[]): Sketched {
  return sketch.op('Reshape', [x, sketch.constant(int64Tensor(shape))], shape);
}

export function transposed({ sketch }: Draw, x: Sketched, perm: number[]): Sketched {
  return sketch.op(
    'Transpose',
    [x],
    perm.map((axis) => x.shape[axis]),
    { perm },
  );
}

export const onMap =
  (...steps: Step[]) =>
  (draw: Draw): Sketched =>
    chain(...steps)(draw, draw.map());

/** Makes a piece, and has how often it is drawn. */
export type Maker = [weight: number, make: (draw: Draw) => Sketched];

function isAffordable(kernel: Kernel, batch: number, mostMacs: number): boolean {
  const isSmall = (name: string): boolean => {
    const { kind, shape } = kernel.values.get(name)!;
    return product(shape) <= (kind === 'computed' ? batch * MOST_ELEMENTS : MOST_WEIGHTS);
  };
  return macsOf(kernel) <= batch * mostMacs && [...kernel.operands, ...kernel.results].every(isSmall);
}

/** Always the same, in an order that has no pattern. Profiling measures those that tell it most. */
export function drawnKernels(
  {
    name,
    pieces,
    makers,
    mostMacs,
    opset,
  }: { name: string; pieces: number; makers: Maker[]; mostMacs: number; opset?: number },
  batch: number,
): Kernel[] {
  const kernels = range(pieces).flatMap((index) => {
    const draw = new Draw(name, index, batch);
    if (opset) draw.sketch.opset = opset;
    const y = makers[draw.categorical(makers.map(([weight]) => weight))][1](draw);
    // In a network, a layer reads the feature map next.
    const reader = y.shape.length === 4 ? draw.sketch.conv(y, 1) : undefined;
    const all = kernelsOf(draw.sketch.network(name, reader ?? y));
    return reader ? all.slice(0, -1) : all;
  });
  return distinct(kernels.filter((kernel) => isAffordable(kernel, batch, mostMacs)));
}
