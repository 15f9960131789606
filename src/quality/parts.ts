/** The error of any outputs. One that joins unlike values, such as pixels and probabilities, is judged part by part. */
import { formatPercent, range, roundTo, sum } from '../support/numbers.js';
import { nameOfPart } from './grade.js';
import type { Measure } from './measures.js';

/** Neighbouring channels whose largest values differ by this factor are of different parts. */
const UNLIKE = 10;
/** With more changes of scale than this, the channels are features of any size, and no parts. */
const MOST_PARTS = 4;
/** Of the mean square. Less variation than this is rounding, or a single example. */
const LEAST_VARIATION = 1e-8;
const MOST_SHOWN = 4;

/** Sums for each channel along one axis of an output. */
class Channels {
  private readonly sums: Float64Array;
  private readonly squares: Float64Array;
  private readonly errors: Float64Array;
  private readonly lows: Float64Array;
  private readonly highs: Float64Array;
  private count = 0;

  /** `step` values in a row belong to the same channel. */
  constructor(
    private readonly size: number,
    private readonly step: number,
  ) {
    [this.sums, this.squares, this.errors, this.lows, this.highs] = range(5).map(
      () => new Float64Array(size),
    );
  }

  add(before: Float32Array, after: Float32Array): void {
    const { size, step, sums, squares, errors, lows, highs } = this;
    for (let at = 0; at < before.length; at++) {
      const [channel, value] = [Math.floor(at / step) % size, before[at]];
      // A mask may hold infinities.
      if (!Number.isFinite(value)) continue;
      sums[channel] += value;
      squares[channel] += value ** 2;
      errors[channel] += (value - (after[at] ?? 0)) ** 2;
      if (value < lows[channel]) lows[channel] = value;
      if (value > highs[channel]) highs[channel] = value;
    }
    this.count += before.length / size;
  }

  private areAlike(a: number, b: number): boolean {
    const [first, second] = [a, b].map((channel) => ({
      isScore: this.lows[channel] >= 0 && this.highs[channel] <= 1,
      peak: Math.max(this.highs[channel], -this.lows[channel]),
    }));
    if (first.isScore || second.isScore) return first.isScore === second.isScore;
    return Math.max(first.peak, second.peak) < UNLIKE * Math.min(first.peak, second.peak);
  }

  /** The root mean square of the difference, over that of the variation of each channel about its own mean. */
  private errorOf(channels: number[]): number | undefined {
    const total = (valueOf: (channel: number) => number): number => sum(channels.map(valueOf));
    const power = total((channel) => this.squares[channel]);
    const variation = power - total((channel) => this.sums[channel] ** 2 / this.count);
    const scale = variation > LEAST_VARIATION * power ? variation : power;
    return scale > 0 ? Math.sqrt(total((channel) => this.errors[channel]) / scale) : undefined;
  }

  /** `first` and `end` are absent for a whole output. */
  get parts(): { first?: number; end?: number; error: number }[] {
    const starts = range(this.size).filter(
      (channel) => channel === 0 || !this.areAlike(channel - 1, channel),
    );
    const whole =
      this.errorOf(range(this.size)) ?? Math.sqrt(sum([...this.errors]) / (this.count * this.size || 1));
    if (starts.length === 1 || starts.length > MOST_PARTS) return [{ error: whole }];
    return starts.map((first, part) => {
      const end = starts[part + 1] ?? this.size;
      return { first, end, error: this.errorOf(range(end - first).map((at) => first + at)) ?? whole };
    });
  }
}

/** Fidelity is 1 less the error of the worst part. A model that ignores its input has 0. */
export function partsMeasure(names: string[]): Measure {
  let outputs: Channels[][] | undefined;
  return {
    add({ before, after, byToken }) {
      // Parts lie along the first axis or the last, unless the first counts tokens.
      outputs ??= before.map(({ shape: [first = 1, ...rest], values }, slot) => [
        ...(byToken?.[slot] ? [] : [new Channels(first || 1, values.length / first || 1)]),
        ...(rest.length > 0 ? [new Channels(rest.at(-1)! || 1, 1)] : []),
      ]);
      outputs.forEach((axes, slot) =>
        axes.forEach((axis) => axis.add(before[slot].values, after[slot].values)),
      );
    },
    figures() {
      const all = outputs!.flatMap((axes, slot) => {
        const splits = axes.map(({ parts }) => parts);
        return (splits.find(({ length }) => length > 1) ?? splits[0]).map((part) => ({
          output: names[slot],
          ...part,
        }));
      });
      const worst = all.reduce((worst, part) => (part.error > worst.error ? part : worst));
      const detail = `${all.length > 1 ? 'at worst, ' : ''}${nameOfPart(worst)} is off by ${formatPercent(worst.error)} of its spread`;
      const parts = all.flatMap(({ output, first, end, error }) =>
        first === undefined || !Number.isFinite(error)
          ? []
          : { output, first, end: end!, error: roundTo(error, 3) },
      );
      const after = Math.max(0, 1 - worst.error) || 0;
      return [
        { metric: 'fidelity', before: 1, after, chance: 0, detail, ...(parts.length > 0 && { parts }) },
      ];
    },
    answer: ([{ values }]) => ({
      text: `${[...values.subarray(0, MOST_SHOWN)].map((value) => roundTo(value, 3)).join(', ')}${values.length > MOST_SHOWN ? ', …' : ''}`,
    }),
  };
}
