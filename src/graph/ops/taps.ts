/** Which inputs each output of a resize or a pad reads. Single precision, as in ONNX Runtime, decides the ties. */
import { z } from 'zod';
import { clamp, range, sum } from '../../support/numbers.js';

/** For each position of the result along one axis: the positions of the input that it sums, with their weights. */
export type Taps = [index: number, weight: number][][];

export const resizeMode = z.enum(['nearest', 'linear', 'cubic']);
export const coordinates = z.enum(['asymmetric', 'half_pixel', 'pytorch_half_pixel', 'align_corners']);
export const rounding = z.enum(['floor', 'ceil', 'round_prefer_floor', 'round_prefer_ceil']);

export interface Method {
  mode: z.infer<typeof resizeMode>;
  coordinate_transformation_mode: z.infer<typeof coordinates>;
  nearest_mode: z.infer<typeof rounding>;
  cubic_coeff_a?: number;
  exclude_outside?: 1;
  antialias?: 1;
}

export const USUAL_CUBIC = -0.75;

const ROUNDINGS: Record<Method['nearest_mode'], (position: number) => number> = {
  floor: Math.floor,
  ceil: Math.ceil,
  round_prefer_floor: (position) => Math.ceil(position - 0.5),
  round_prefer_ceil: Math.round,
};

/** ONNX Runtime multiplies in single precision. */
export function resizedLength(length: number, scale: number): number {
  return Math.floor(Math.fround(length * Math.fround(scale)));
}

/** Keys' kernel. */
function cubic(distance: number, a: number): number {
  if (distance <= 1) return ((a + 2) * distance - (a + 3)) * distance ** 2 + 1;
  return distance < 2 ? a * (((distance - 5) * distance + 8) * distance - 4) : 0;
}

/** Positions outside the input count as its edge, unless they are left out. Antialiasing widens the kernel. */
function filtered(method: Method, position: number, from: number, scale: number): Taps[number] {
  const { mode, cubic_coeff_a = USUAL_CUBIC, exclude_outside, antialias } = method;
  const stretch = antialias ? Math.max(1, 1 / scale) : 1;
  const reach = (mode === 'cubic' ? 2 : 1) * stretch;
  const weights = new Map<number, number>();
  for (let at = Math.ceil(position - reach); at <= position + reach; at++) {
    const [distance, inside] = [Math.abs(at - position) / stretch, clamp(at, 0, from - 1)];
    const weight = mode === 'cubic' ? cubic(distance, cubic_coeff_a) : 1 - distance;
    if (weight !== 0 && (inside === at || !exclude_outside))
      weights.set(inside, (weights.get(inside) ?? 0) + weight);
  }
  const total = sum([...weights.values()]);
  return [...weights].map(([at, weight]) => [at, weight / total]);
}

export function resizeTaps(method: Method, from: number, to: number, scale: number): Taps {
  const { fround } = Math;
  const centred = (index: number): number => fround(fround((index + 0.5) / fround(scale)) - 0.5);
  const positionOf = {
    asymmetric: (index: number) => fround(index / fround(scale)),
    half_pixel: centred,
    pytorch_half_pixel: (index: number) => (to > 1 ? centred(index) : 0),
    align_corners: (index: number) => (to > 1 ? fround((index * (from - 1)) / (to - 1)) : 0),
  }[method.coordinate_transformation_mode];
  return range(to).map((index) => {
    if (method.mode === 'cubic' || method.antialias) return filtered(method, positionOf(index), from, scale);
    const position = clamp(positionOf(index), 0, from - 1);
    if (method.mode === 'nearest') return [[Math.abs(ROUNDINGS[method.nearest_mode](position)), 1]];
    return filtered(method, position, from, scale);
  });
}

const PAD_SOURCES = {
  constant: () => undefined,
  edge: (at, length) => clamp(at, 0, length - 1),
  wrap: (at, length) => ((at % length) + length) % length,
  reflect: (at, length) => length - 1 - Math.abs((Math.abs(at) % (2 * length - 2 || 1)) - (length - 1)),
} satisfies Record<string, (at: number, length: number) => number | undefined>;

/** A negative pad crops. A constant pad reads nothing. */
export function padTaps(mode: keyof typeof PAD_SOURCES, length: number, before: number, after: number): Taps {
  return range(before + length + after).map((index) => {
    const at = index - before;
    const source = at >= 0 && at < length ? at : PAD_SOURCES[mode](at, length);
    return source === undefined ? [] : [[source, 1]];
  });
}
