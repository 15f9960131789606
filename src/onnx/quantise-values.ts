/** The arithmetic of quantising: uint8 activations with a zero point, and int8 weights without one. */
import { clamp } from '../support/numbers.js';
import { channelsOfWeights, type Layer } from './quantise-fold.js';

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
 * Without VNNI, x64 adds two products of a uint8 and an int8 in 16 bits, and saturates. 2 × 255 × 64 still fits,
 * so every CPU computes the same. Depthwise kernels widen first, and can have all 8 bits.
 */
const LARGEST_WEIGHT = { paired: 64, depthwise: 127 };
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
  bias?: { values: Int32Array; scales: Float32Array };
}

export function quantiseLayer(layer: Layer, inputScale: number, isDepthwise: boolean): IntegerLayer {
  const { values, shape, axis, bias } = layer;
  const channelOf = channelsOfWeights(layer);
  const most = LARGEST_WEIGHT[isDepthwise ? 'depthwise' : 'paired'];
  const largest = new Float32Array(shape[axis]);
  for (let i = 0; i < values.length; i++) {
    const channel = channelOf(i);
    largest[channel] = Math.max(largest[channel], Math.abs(values[i]));
  }
  // A dead channel has next to no weights, and at their scale its bias would overflow.
  const scales = largest.map((value, c) =>
    Math.max(value / most, Math.abs(bias?.[c] ?? 0) / inputScale / LARGEST_BIAS, LEAST_SCALE),
  );
  const weights = new Int8Array(values.length);
  for (let i = 0; i < values.length; i++)
    weights[i] = clamp(Math.round(values[i] / scales[channelOf(i)]), -most, most);
  if (!bias) return { weights, scales };
  const biasScales = scales.map((scale) => scale * inputScale);
  const integers = Int32Array.from(bias, (value, c) => Math.round(value / biasScales[c]));
  return { weights, scales, bias: { values: integers, scales: biasScales } };
}
