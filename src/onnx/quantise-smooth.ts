/**
 * A few channels of a transformer are many times as large as the rest, and leave those few of the 256 steps. Dividing
 * each channel by a factor, and multiplying its weights by it, evens them out: SmoothQuant, by Xiao et al., 2022.
 */
import { argMax, mean } from '../support/numbers.js';
import { opOf, protoHas } from './nodes.js';
import type { Onnx } from './proto.js';
import type { FoldedGraph } from './quantise-fold.js';
import type { Mode } from './quantise-plan.js';
import type { Channels } from './quantise-ranges.js';
import { STEPS, type Range } from './quantise-values.js';

type Node = Onnx.INodeProto;

export interface Smoothing {
  factors: Float32Array;
  /** The nodes of the norm before, each with the vectors to divide. Without these, it takes a multiplication. */
  norm?: Map<Node, string[]>;
}

/** How much of the unevenness moves from the input to the weights. */
const STRENGTHS = [0.25, 0.5, 0.75];
/** The step of a weight, over the root mean square of those of its output channel. */
const WEIGHT_STEP = 5 / 127;
/** By how many times smoothing must lower the squared error. A multiplication of its own takes time. */
const LEAST_GAIN = { inNorm: 1.1, multiplied: 8 };
/** A channel that was about 0 throughout calibration may not always be. */
const LEAST_PEAK_SHARE = 0.01;

export function rangeAfter(lows: Float64Array, highs: Float64Array, factors?: Float32Array): Range {
  let [low, high] = [0, 0];
  for (let channel = 0; channel < lows.length; channel++) {
    const factor = factors?.[channel] ?? 1;
    [low, high] = [Math.min(low, lows[channel] / factor), Math.max(high, highs[channel] / factor)];
  }
  return { low, high };
}

/** The sum of the squares of all the weights that read each input channel. */
function powersOf(graph: FoldedGraph, readers: Node[], size: number): Float64Array {
  const powers = new Float64Array(size);
  for (const reader of readers) {
    const { values, shape, axis } = graph.layers.get(reader)!;
    for (let row = 0, at = 0; row < shape[0]; row++)
      for (let column = 0; column < shape[1]; column++, at++)
        powers[axis === 0 ? column : row] += values[at] * values[at];
  }
  return powers;
}

/** In proportion to the squared error that rounding the input and the weights adds to the results. */
function noiseOf(channels: Channels, powers: Float64Array, mode: Mode, factors?: Float32Array): number {
  const { meanSquares, examples } = channels;
  const ranges = (mode === 'static' ? [channels] : examples).map(({ lows, highs }) =>
    rangeAfter(lows, highs, factors),
  );
  let [power, meanSquare] = [0, 0];
  for (let channel = 0; channel < powers.length; channel++) {
    const square = (factors?.[channel] ?? 1) ** 2;
    power += powers[channel] * square;
    meanSquare += meanSquares[channel] / square / powers.length;
  }
  return (
    power * (mean(ranges.map(({ low, high }) => ((high - low) / STEPS) ** 2)) + WEIGHT_STEP ** 2 * meanSquare)
  );
}

/** The scale and the offset that make `x`, if nothing but `readers` would see them change. */
function normBefore(graph: FoldedGraph, x: string, readers: Node[], size: number): Smoothing['norm'] {
  const isPrivate = graph.readersOf(x).every((node) => readers.includes(node) || protoHas(node, 'shapeOnly'));
  if (!isPrivate || graph.file.graph.output!.some(({ name }) => name === x)) return undefined;
  const isVector = (name: string): boolean => graph.floats(name)?.shape.join() === String(size);
  const norm = new Map<Node, string[]>();
  for (let node = graph.writerOf(x); node;) {
    const [op, inputs] = [opOf(node), node.input!.filter(Boolean)];
    const vectors = inputs.filter(isVector);
    if (!['LayerNormalization', 'Mul', 'Add'].includes(op) || vectors.length !== inputs.length - 1) break;
    norm.set(node, vectors);
    if (op !== 'Add') return norm;
    const scaled = inputs.find((name) => !vectors.includes(name))!;
    node = graph.onlyReader(scaled) && graph.writerOf(scaled);
  }
  return undefined;
}

/** For the input that the products `readers` share. Undefined where it does not pay. */
export function smoothingOf(graph: FoldedGraph, readers: Node[], channels?: Channels): Smoothing | undefined {
  if (!channels) return undefined;
  const { lows, highs } = channels;
  const [x, size] = [readers[0].input![0], lows.length];
  const powers = powersOf(graph, readers, size);
  const [peaks, sizes] = [highs.map((high, at) => Math.max(high, -lows[at])), powers.map(Math.sqrt)].map(
    (values) => {
      const usual = values.reduce((total, value) => total + value / size, 0) || 1;
      return values.map((value) => Math.max(LEAST_PEAK_SHARE, value / usual));
    },
  );
  const candidates = STRENGTHS.map((strength) =>
    Float32Array.from(peaks, (peak, at) => peak ** strength / sizes[at] ** (1 - strength)),
  );
  const plain = noiseOf(channels, powers, 'dynamic');
  const gains = candidates.map((factors) => plain / noiseOf(channels, powers, 'dynamic', factors));
  const [best, norm] = [argMax(gains), normBefore(graph, x, readers, size)];
  return gains[best] >= LEAST_GAIN[norm ? 'inNorm' : 'multiplied']
    ? { factors: candidates[best], norm }
    : undefined;
}

/** How many times the squared error of dynamic quantisation a calibrated range gives to these products. */
export function staticNoise(graph: FoldedGraph, readers: Node[], channels: Channels): number {
  const powers = powersOf(graph, readers, channels.means.length);
  const factors = smoothingOf(graph, readers, channels)?.factors;
  // A static Gemm has the QDQ form, which is not smoothed.
  const own = readers.every((node) => opOf(node) === 'MatMul') ? factors : undefined;
  return noiseOf(channels, powers, 'static', own) / noiseOf(channels, powers, 'dynamic', factors) || 1;
}
