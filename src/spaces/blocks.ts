/** The parts of MobileNetV2-style networks. */
import { GraphBuilder, perAxis, type ConvOptions, type Value } from '../graph/builder.js';
import type { Graph, Shape } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import { denseHead, pooledHead } from './heads.js';

/** What a network is built for. */
export interface Problem {
  /** Channels, height and width; or channels and length. */
  input: Shape;
  /** The channels of the output: classes, or regressed values. */
  classes: number;
  /** Whether the output has the spatial axes of the input, after its channels. */
  dense?: boolean;
  /** Whether the output holds values rather than scores for classes. It changes no layer. */
  regression?: boolean;
  /** Changes each width from its usual value. */
  widen?: Widen;
}

/** A width that `isExpanded` is a multiple of another, which has been changed already. */
export type Widen = (channels: number, isExpanded?: boolean) => number;

export const unchanged: Widen = (channels) => channels;

export interface Block {
  channels: number;
  kernel: number;
  expansion: number;
  stride: number;
}

/** Blocks of one width. The first changes the width and may downsample; the rest are residual. */
export interface Stage {
  channels: number;
  blocks: number;
  stride: number;
}

const KERNELS = [3, 5, 7];
const EXPANSIONS = [3, 6];

export function convNorm(b: GraphBuilder, name: string, x: Value, options: ConvOptions): Value {
  return b.scope(name, () => b.batchNorm(b.conv(x, options)));
}

export function convNormRelu6(b: GraphBuilder, name: string, x: Value, options: ConvOptions): Value {
  const normalised = convNorm(b, name, x, options);
  return b.scope(name, () => b.relu6(normalised));
}

/** Keeps the largest of each 2x2. Like a stride, it rounds an odd size up. */
export function halved(b: GraphBuilder, x: Value): Value {
  const pads = [...perAxis(x, 0), ...x.shape.slice(2).map((size) => size % 2)];
  return b.op('MaxPool', [x], { kernel_shape: perAxis(x, 2), strides: perAxis(x, 2), pads });
}

export function keepsShape(x: Value, channels: number, stride: number): boolean {
  return stride === 1 && x.shape[1] === channels;
}

/** The inverted bottleneck: expand, filter each channel, and project. */
export function bottleneck(
  b: GraphBuilder,
  x: Value,
  { channels, kernel, expansion, stride }: Block,
  widen = unchanged,
): Value {
  const width = expansion === 1 ? x.shape[1] : widen(x.shape[1] * expansion, true);
  const expanded = expansion === 1 ? x : convNormRelu6(b, 'expand', x, { channels: width });
  const filtered = convNormRelu6(b, 'depthwise', expanded, {
    channels: width,
    kernel,
    stride,
    groups: width,
  });
  return convNorm(b, 'project', filtered, { channels });
}

/** A bottleneck that adds its input where it fits. */
export function mbconv(b: GraphBuilder, x: Value, block: Block, widen = unchanged): Value {
  const projected = bottleneck(b, x, block, widen);
  return keepsShape(x, block.channels, block.stride) ? b.op('Add', [projected, x], {}) : projected;
}

/** Halves the map cheaply, ahead of blocks that would be too slow at its full size. */
export function reduction(b: GraphBuilder, x: Value, channels: number): Value {
  return b.scope('reduction', () => mbconv(b, x, { channels, kernel: 3, expansion: 1, stride: 2 }));
}

/** Which of its sizes a space takes, by the side of a square as large as the input. */
export function scaleOf({ input }: Problem): 'small' | 'medium' | 'large' {
  const side = Math.sqrt(product(input.slice(1)));
  return side <= 40 ? 'small' : side < 128 ? 'medium' : 'large';
}

export function blocksOf(stages: Stage[], widen = unchanged): Pick<Block, 'channels' | 'stride'>[] {
  return stages.flatMap(({ blocks, stride, channels: usual }) => {
    const channels = widen(usual);
    return Array.from({ length: blocks }, (_, index) => ({ channels, stride: index === 0 ? stride : 1 }));
  });
}

/** The candidates for a block: each kernel with each expansion. */
export function invertedBottlenecks(
  b: GraphBuilder,
  x: Value,
  place: Pick<Block, 'channels' | 'stride'>,
  widen: Widen,
): Record<string, () => Value> {
  const options: Record<string, () => Value> = {};
  for (const kernel of KERNELS)
    for (const expansion of EXPANSIONS)
      options[`k${kernel}e${expansion}`] = () => mbconv(b, x, { ...place, kernel, expansion }, widen);
  return options;
}

/** One choice a block, of kernel and expansion. A residual block can also be skipped (ProxylessNAS, 4.2). */
export function searchableStages(b: GraphBuilder, input: Value, stages: Stage[], widen = unchanged): Value {
  return blocksOf(stages, widen).reduce((x, place, index) => {
    const options = invertedBottlenecks(b, x, place, widen);
    if (keepsShape(x, place.channels, place.stride)) options.skip = () => x;
    return b.choice(`block${index + 1}`, options);
  }, input);
}

/** Only scores for classes, one row an example, are called logits. */
export function outputName({ dense, regression }: Problem): string {
  return dense || regression ? 'output' : 'logits';
}

/**
 * A stem that halves the input, `body`, and the head that the problem needs. It takes pixels in 0..1: the stem's batch norm is the
 * normalisation, so that it folds away on export and costs no latency.
 */
export function classifier(
  name: string,
  problem: Problem,
  /** Widths. In place of its width, which gives a strided convolution, the stem can be built. */
  ends: { stem: number | ((b: GraphBuilder, input: Value) => Value); head: number },
  body: (b: GraphBuilder, x: Value) => Value,
): Graph {
  const { classes, dense, widen = unchanged } = problem;
  const b = new GraphBuilder(name);
  const input = b.input('input', problem.input);
  const stem =
    typeof ends.stem === 'number'
      ? convNormRelu6(b, 'stem', input, { channels: widen(ends.stem), kernel: 3, stride: 2 })
      : ends.stem(b, input);
  const features = body(b, stem);
  const output = dense
    ? denseHead(b, features, { input, early: stem }, classes, widen)
    : pooledHead(b, convNormRelu6(b, 'head', features, { channels: widen(ends.head) }), classes);
  return b.build({ [outputName(problem)]: output });
}
