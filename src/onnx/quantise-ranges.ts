/** The numbers that a value took during calibration, and the range that 8 bits should cover of them. */
import { range } from '../support/numbers.js';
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
