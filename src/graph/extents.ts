/**
 * Decisions that are sizes. Each is a real number, which places a mask over the units of an axis: taps, frequencies,
 * channels or blocks. The units whose mask is above a threshold exist, and the others are never computed.
 */
import { clamp, range } from '../support/numbers.js';

export const MEASURES = ['kernel', 'resolution', 'width', 'depth'] as const;
export type Measure = (typeof MEASURES)[number];

export interface Extent {
  kind: 'extent';
  name: string;
  /** A kernel has a Gaussian mask, and all else a sigmoid. */
  measures: Measure;
  /** Its count in the base network, and the largest that it can have. */
  base: number;
  most: number;
  /** Counts lie this far apart. */
  step: number;
  /** Of a sigmoid, for a distance of one unit. */
  temperature: number;
  /** The block that it belongs to, from 0. */
  block?: number;
  /** An earlier extent, whose count it cannot exceed. */
  within?: string;
}

/** By extent. One that is left out has no mask: it keeps its base count, and a resolution is not resampled. */
export type Sizes = Record<string, number>;
/** The whole numbers that follow from sizes. Only an axis that is not resampled has none. */
export type Counts = Record<string, number>;

export const THRESHOLD = 0.1;
/** At the ends of its range, a sigmoid gives its first unit the one and its last unit the other. */
const LEAST_FIRST = 0.95;
const MOST_LAST = 0.85;
/** With a single tap, a Gaussian would get no gradient to grow by. */
const FEWEST_TAPS = 3;

const logit = (share: number): number => Math.log(share / (1 - share));

/** For each value of the mask, the size at which its unit comes to exist. */
function placesOf({ measures, step }: Extent, count: number): number[] {
  if (measures === 'kernel') return range(count).map((tap) => Math.abs(2 * tap - count + 1));
  // A frequency takes two samples.
  if (measures === 'resolution') return range((count >> 1) + 1).map((k) => Math.max(0.5, 2 * k - 0.5));
  return range(count).map((unit) => step * (Math.floor(unit / step) + 0.5));
}

/** The mask over `count` units, or over the frequencies of as many samples, and its derivative by the size. */
export function maskOf(extent: Extent, size: number, count: number): { values: number[]; slopes: number[] } {
  const points = placesOf(extent, count).map((place) => {
    if (place > size) return [0, 0];
    if (extent.measures === 'kernel') {
      const exponent = Math.log(THRESHOLD) * (place / size) ** 2;
      return [Math.exp(exponent), (-2 * exponent * Math.exp(exponent)) / size];
    }
    const value = 1 / (1 + Math.exp(extent.temperature * (place - size) - logit(THRESHOLD)));
    return [value, extent.temperature * value * (1 - value)];
  });
  return { values: points.map(([value]) => value), slopes: points.map(([, slope]) => slope) };
}

/** Beyond these sizes a mask would let nothing through, or have no slope left to come back by. */
export function boundsOf(extent: Extent): [low: number, high: number] {
  const { measures, most, temperature } = extent;
  if (measures === 'kernel') return [Math.min(FEWEST_TAPS, most), most];
  const places = placesOf(extent, most);
  const sizeAt = (place: number, value: number): number =>
    place + (logit(value) - logit(THRESHOLD)) / temperature;
  return [Math.min(most, sizeAt(places[0], LEAST_FIRST)), Math.max(most, sizeAt(places.at(-1)!, MOST_LAST))];
}

/** The units that a mask of this size lets through, of `room` at most. */
export function countOf({ measures, step, most }: Extent, size: number, room = most): number {
  const fitting = Math.min(most, room);
  if (measures === 'kernel') return 2 * Math.floor(Math.min(size, fitting - 1) / 2) + 1;
  return clamp(step * Math.round(size / step), Math.min(step, fitting), fitting);
}

export function countsOf(extents: Extent[], sizes: Sizes): Counts {
  const counts: Counts = {};
  for (const extent of extents) {
    const { name, measures, base, within } = extent;
    if (name in sizes || measures !== 'resolution')
      counts[name] = countOf(extent, sizes[name] ?? base, within ? counts[within] : undefined);
  }
  return counts;
}

/** The masks of the base network. A resolution starts with all its frequencies. */
export function initialSizes(extents: Extent[]): Sizes {
  return Object.fromEntries(
    extents.map((extent) => [
      extent.name,
      extent.measures === 'resolution' ? boundsOf(extent)[1] : extent.base,
    ]),
  );
}

/** The size nearest to `size` that has this count. */
export function nudged(extent: Extent, size: number, count: number): number {
  const reach = 0.49 * extent.step;
  return countOf(extent, size) === count ? size : clamp(size, count - reach, count + reach);
}
