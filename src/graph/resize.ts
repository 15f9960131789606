/** Which inputs each output of a `Resize` reads. Single precision, as in ONNX Runtime, decides the ties. */
import { clamp, range } from '../support/numbers.js';
import type { Attributes } from './ir.js';

/** For each position of the result along one axis: the positions of the input that it sums, with their weights. */
export type Taps = [index: number, weight: number][][];

type Method = Omit<Attributes<'Resize'>, 'scales'>;

const ROUNDINGS: Record<Method['nearest_mode'], (position: number) => number> = {
  floor: Math.floor,
  ceil: Math.ceil,
  round_prefer_floor: (position) => Math.ceil(position - 0.5),
  round_prefer_ceil: Math.round,
};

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
    const position = clamp(positionOf(index), 0, from - 1);
    if (method.mode === 'nearest') return [[Math.abs(ROUNDINGS[method.nearest_mode](position)), 1]];
    const [below, share] = [Math.floor(position), position % 1];
    if (share === 0) return [[below, 1]];
    return [
      [below, 1 - share],
      [below + 1, share],
    ];
  });
}
