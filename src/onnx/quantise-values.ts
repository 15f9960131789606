/** The arithmetic of quantising: uint8 activations with a zero point, and int8 weights without one. */
import { product } from '../support/numbers.js';
import type { Layer } from './quantise-fold.js';

export interface Range {
  low: number;
  high: number;
}

/** real = scale × (integer − zeroPoint). */
export interface Grid {
  scale: number;
  zeroPoint: number;
}

export const UNBOUNDED: Range = { low: -Infinity, high: Infinity };
export const STEPS = 255;

/**
 * Without VNNI, x64 adds the products of two neighbouring input channels in 16 bits, and saturates. They fit while the
 * two weights add up to at most 128, so every CPU computes the same. Depthwise kernels widen first.
 */
const LARGEST_WEIGHT = { alone: 127, half: 64 };
/** Leaves half of an int32 for the products. */
const LARGEST_BIAS = 2 ** 30;
/** The product of two scales stays a normal float. */
const LEAST_SCALE = 2 ** -60;
const JUST_BELOW = 1 - 2 ** -22;

/** Holds 0 exactly, as padding needs, and reaches no further than `bounds`. */
export function gridOf(range: Range, bounds: Range = UNBOUNDED): Grid {
  const [low, high] = [Math.min(0, range.low), Math.max(0, range.high)];
  const step = (high - low || 1) / STEPS;
  const zeroPoint = Math.round(Math.abs(low) / step);
  const limits = [-bounds.low / zeroPoint, bounds.high / (STEPS - zeroPoint)].filter((limit) => limit > 0);
  const scale = Math.min(step, ...limits.map((limit) => limit * JUST_BELOW));
  return { scale: Math.fround(Math.max(LEAST_SCALE, scale)), zeroPoint };
}

export interface IntegerLayer {
  weights: Int8Array;
  scales: Float32Array;
  bias?: Float32Array;
  integerBias?: { values: Int32Array; scales: Float32Array };
}

export interface Rounding {
  /** The groups of a convolution. */
  groups?: number;
  /** Gives the bias as integers. */
  inputScale?: number;
  /** Of each input channel. The bias then makes up for what rounding the weights adds on average. */
  means?: ArrayLike<number>;
  /** By which each input channel was divided. */
  factors?: ArrayLike<number>;
  /** Holds any two weights to the limit, and not neighbours alone. */
  isNarrow?: boolean;
}

/** Calls `visit` for each run of taps, in the order of memory. */
function eachRun({ shape, axis }: Layer, visit: (at: number, output: number, input: number) => void): void {
  const taps = product(shape.slice(2));
  for (let row = 0, at = 0; row < shape[0]; row++)
    for (let column = 0; column < shape[1]; column++, at += taps)
      visit(at, axis === 0 ? row : column, axis === 0 ? column : row);
}

function scalesOf(layer: Layer, { groups = 1, inputScale, isNarrow }: Rounding): Float32Array {
  const { values, shape, axis, bias } = layer;
  const [outputs, inputs, taps] = [shape[axis], shape[1 - axis], product(shape.slice(2))];
  const isDepthwise = groups > 1 && groups === outputs && inputs === 1;
  // With an odd number of channels, a pair may span two taps.
  const hasPairs = !isDepthwise && !isNarrow && (inputs % 2 === 0 || taps === 1);
  const [largest, neighbour] = [new Float32Array(outputs), axis === 0 ? taps : outputs];
  eachRun(layer, (first, output, input) => {
    const isPaired = hasPairs && input % 2 === 1;
    for (let at = first; at < first + taps; at++) {
      const pair = isPaired ? Math.abs(values[at] + values[at - neighbour]) : 0;
      largest[output] = Math.max(largest[output], Math.abs(values[at]), pair);
    }
  });
  const most = LARGEST_WEIGHT[isDepthwise || hasPairs ? 'alone' : 'half'];
  // A dead channel has next to no weights, and at their scale its bias would overflow.
  const least = (output: number): number =>
    bias && inputScale ? Math.abs(bias[output]) / inputScale / LARGEST_BIAS : 0;
  return largest.map((value, output) => Math.max(value / most, least(output), LEAST_SCALE));
}

export function quantiseLayer(given: Layer, rounding: Rounding): IntegerLayer {
  const { groups = 1, inputScale, means, factors } = rounding;
  const layer = factors ? { ...given, values: given.values.slice() } : given;
  const { values, shape, axis } = layer;
  if (factors) eachRun(layer, (at, _, input) => (values[at] *= factors[input]));
  const [scales, weights] = [scalesOf(layer, rounding), new Int8Array(values.length)];
  const [taps, drifts] = [product(shape.slice(2)), new Float64Array(scales.length)];
  const [inputs, outputsInGroup] = [shape[1 - axis], scales.length / groups];
  eachRun(layer, (first, output, input) => {
    const channel = groups === 1 ? input : Math.floor(output / outputsInGroup) * inputs + input;
    const mean = means ? means[channel] / (factors ? factors[channel] : 1) : 0;
    for (let at = first; at < first + taps; at++) {
      weights[at] = Math.round(values[at] / scales[output]);
      drifts[output] += (weights[at] * scales[output] - values[at]) * mean;
    }
  });
  const bias = layer.bias?.map((value, output) => value - drifts[output]);
  if (!bias || !inputScale) return { weights, scales, bias };
  const biasScales = scales.map((scale) => scale * inputScale);
  const integers = Int32Array.from(bias, (value, output) => Math.round(value / biasScales[output]));
  return { weights, scales, bias, integerBias: { values: integers, scales: biasScales } };
}
