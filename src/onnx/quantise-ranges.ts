/** The numbers that a value took during calibration, and the range that 8 bits should cover of them. */
import { product, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { STEPS, type Range } from './quantise-values.js';

/** `minmax` covers all that was seen. `mse` clips where that lowers the squared error. */
export const RANGE_METHODS = ['minmax', 'mse'] as const;
export type RangeMethod = (typeof RANGE_METHODS)[number];

/** On each side of 0. */
const BINS = 2048;
/** The shares of the seen range that are tried. */
const SHARES = range(100).map((index) => 1 - index / 100);

/** Takes constant memory: its bins double in width whenever a number lies beyond them. */
export class Histogram {
  private low = 0;
  private high = 0;
  private reach = 0;
  private counts = new Float64Array(2 * BINS);

  /** False, with nothing added, if a number is not finite. */
  add(values: Float32Array): boolean {
    let { low, high } = this;
    for (let i = 0; i < values.length; i++) {
      const value = values[i];
      if (value > high) high = value;
      else if (value < low) low = value;
      else if (Number.isNaN(value)) return false;
    }
    const largest = Math.max(-low, high);
    if (largest === Infinity) return false;
    [this.low, this.high] = [low, high];
    if (largest === 0) return true;
    this.reach ||= 2 ** Math.floor(Math.log2(largest));
    while (largest >= this.reach) this.widen();
    const [{ counts }, perUnit] = [this, BINS / this.reach];
    // Every grid holds 0 exactly.
    for (let i = 0; i < values.length; i++) if (values[i] !== 0) counts[(BINS + values[i] * perUnit) | 0]++;
    return true;
  }

  private widen(): void {
    const counts = new Float64Array(2 * BINS);
    this.counts.forEach((count, bin) => (counts[(BINS + bin) >> 1] += count));
    [this.counts, this.reach] = [counts, 2 * this.reach];
  }

  private squaredError({ low, high }: Range): number {
    const rounding = ((high - low) / STEPS) ** 2 / 12;
    let total = 0;
    for (let bin = 0; bin < 2 * BINS; bin++) {
      const value = ((bin + 0.5 - BINS) * this.reach) / BINS;
      total += this.counts[bin] * Math.max(rounding, Math.max(0, value - high, low - value) ** 2);
    }
    return total;
  }

  range(method: RangeMethod): Range {
    const { low, high } = this;
    if (method === 'minmax') return { low, high };
    const best = (candidates: Range[]): Range => {
      const errors = candidates.map((candidate) => this.squaredError(candidate));
      return candidates[errors.indexOf(Math.min(...errors))];
    };
    const top = best(SHARES.map((share) => ({ low, high: share * high })));
    return best(SHARES.map((share) => ({ ...top, low: share * low })));
  }
}

/** Of each channel of a layer's input. */
export interface Channels {
  means: Float64Array;
  meanSquares: Float64Array;
  /** Over all examples, and always around 0. */
  lows: Float64Array;
  highs: Float64Array;
  /** Those of the first few examples, each by itself, which is what dynamic quantisation goes by. */
  examples: Pick<Channels, 'lows' | 'highs'>[];
}

const EXAMPLES_KEPT = 32;

export class ChannelTally {
  private readonly sums: Channels;
  private readonly size: number;
  private positions = 0;

  /** The channels lie along `axis`, which may count from the end. */
  constructor(
    shape: readonly number[],
    private readonly axis: number,
  ) {
    this.size = shape.at(axis)!;
    const [means, meanSquares, lows, highs] = range(4).map(() => new Float64Array(this.size));
    this.sums = { means, meanSquares, lows, highs, examples: [] };
  }

  /** False if a number is not finite. With `mask`, only the elements at its 1s count. */
  add({ shape, values }: StoredTensor, mask?: Uint8Array): boolean {
    const { size, sums } = this;
    const { means, meanSquares } = sums;
    const run = this.axis === -1 ? 1 : product(shape.slice(this.axis + 1));
    const share = values.length / (shape.length > 1 ? shape[0] : 1);
    for (let at = 0; at < values.length;) {
      const [lows, highs] = [new Float64Array(size), new Float64Array(size)];
      for (const end = at + share; at < end;) {
        if (mask && !mask[at]) {
          at += size * run;
          continue;
        }
        this.positions += run;
        for (let channel = 0; channel < size; channel++) {
          let total = 0;
          let squares = 0;
          let low = lows[channel];
          let high = highs[channel];
          for (const last = at + run; at < last; at++) {
            const value = values[at];
            total += value;
            squares += value * value;
            if (value > high) high = value;
            if (value < low) low = value;
          }
          means[channel] += total;
          meanSquares[channel] += squares;
          lows[channel] = low;
          highs[channel] = high;
        }
      }
      for (let channel = 0; channel < size; channel++) {
        sums.lows[channel] = Math.min(sums.lows[channel], lows[channel]);
        sums.highs[channel] = Math.max(sums.highs[channel], highs[channel]);
      }
      if (sums.examples.length < EXAMPLES_KEPT) sums.examples.push({ lows, highs });
    }
    return meanSquares.every(Number.isFinite);
  }

  get channels(): Channels {
    const { sums, positions } = this;
    const [means, meanSquares] = [sums.means, sums.meanSquares].map((totals) =>
      totals.map((total) => total / (positions || 1)),
    );
    return { ...sums, means, meanSquares };
  }
}

/** What calibration found, by the names of values. */
export interface Statistics {
  ranges: Map<string, Range>;
  /** Empty for a model that is only to be timed. */
  channels: Map<string, Channels>;
}
