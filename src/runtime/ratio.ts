/** The ratio of two models' times, from visits that follow each other, so that whatever slows one slows the other. */
import { median, range, sum } from '../support/numbers.js';
import { runMsOf, warmUp, withLoaded } from './rounds.js';
import type { Runnable } from './runnable.js';
import type { LocalTarget } from './target.js';

/** What one pair of sessions took. Where a session's buffers happen to lie moves its time, so a ratio needs several. */
export interface Trial {
  firstMs: number;
  secondMs: number;
  /** The median over the rounds of ln(second / first). */
  logRatio: number;
}

/** Of the profile's slice. */
const SLICES = 4;
/** The order changes every round, so their number is even. */
const FEWEST_ROUNDS = 4;
/** A slow model stops at those, once it has taken this long. */
const ENOUGH_MS = 2000;

/**
 * Loads both models anew, and times them in turn. Waits for the processor are left out: a long run meets them every
 * time and a short one seldom, so that they do not cancel in the ratio of medians.
 */
export function trialOf(target: LocalTarget, models: [Runnable, Runnable]): Promise<Trial> {
  const { rounds, sliceMs } = target.profile.effort;
  return withLoaded(target, models, async (ids) => {
    await warmUp(target, ids);
    const pairs: number[][] = [];
    let spentMs = 0;
    while (pairs.length < FEWEST_ROUNDS || (pairs.length < 2 * rounds && spentMs < ENOUGH_MS)) {
      const slices = await target.time([...ids, ...ids.toReversed()], SLICES * sliceMs);
      const [a, b, secondB, secondA] = slices.map(runMsOf);
      pairs.push([a, b], [secondA, secondB]);
      spentMs += sum(slices.flatMap(({ times }) => times));
    }
    const [firstMs, secondMs] = range(2).map((model) => median(pairs.map((pair) => pair[model])));
    return { firstMs, secondMs, logRatio: median(pairs.map(([first, second]) => Math.log(second / first))) };
  });
}
