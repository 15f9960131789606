import { createHash } from 'node:crypto';
import { uniformFloat64 } from 'pure-rand/distribution/uniformFloat64';
import { xoroshiro128plusFromState } from 'pure-rand/generator/xoroshiro128plus';

/** The index whose share of `weights` holds this point of [0, 1). */
export function categorical(weights: readonly number[], uniform: number): number {
  let rest = uniform * weights.reduce((total, weight) => total + weight, 0);
  for (const [index, weight] of weights.entries()) {
    rest -= weight;
    if (rest < 0) return index;
  }
  return weights.findLastIndex((weight) => weight > 0);
}

/**
 * A seeded generator. Each use names its own stream, as in `new Random(seed, 'train', epoch)`, so one
 * use never shifts the numbers of another and each epoch starts from a state that is known.
 */
export class Random {
  private generator: ReturnType<typeof xoroshiro128plusFromState>;

  constructor(...stream: (number | string)[]) {
    const digest = createHash('sha256').update(JSON.stringify(stream)).digest();
    this.generator = xoroshiro128plusFromState([0, 4, 8, 12].map((at) => digest.readInt32LE(at)));
  }

  get state(): number[] {
    return [...this.generator.getState()];
  }

  set state(state: number[]) {
    this.generator = xoroshiro128plusFromState(state);
  }

  /** Uniform in [0, 1). */
  uniform(): number {
    return uniformFloat64(this.generator);
  }

  /** Uniform in 0..count-1. */
  below(count: number): number {
    return Math.floor(this.uniform() * count);
  }

  /** Standard normal, by the Box-Muller transform. */
  normal(): number {
    return Math.sqrt(-2 * Math.log(1 - this.uniform())) * Math.cos(2 * Math.PI * this.uniform());
  }

  /** An index drawn in proportion to `weights`, which need not sum to 1. */
  categorical(weights: readonly number[]): number {
    return categorical(weights, this.uniform());
  }

  shuffled<T>(items: readonly T[]): T[] {
    const result = [...items];
    for (let last = result.length - 1; last > 0; last--) {
      const other = this.below(last + 1);
      [result[last], result[other]] = [result[other], result[last]];
    }
    return result;
  }

  /** `count` values, uniform in [low, high). */
  floats(count: number, low = 0, high = 1): Float32Array {
    const values = new Float32Array(count);
    for (let i = 0; i < count; i++) values[i] = low + (high - low) * this.uniform();
    return values;
  }
}
