import { quantile, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { inGroups, timeRound, warmUp, withLoaded } from './rounds.js';
import type { Runnable } from './runnable.js';
import type { Target } from './target.js';

export interface Timing {
  medianMs: number;
  p90Ms: number;
  p99Ms: number;
  minMs: number;
  runs: number;
}

const MOST_MODELS = 100;
/** A lone model gets this many slices a round: about 2 seconds in all, which outlasts most disturbances. */
const SLICES_IN_A_ROUND = 25;

function summarise(times: number[]): Timing {
  const [medianMs, p90Ms, p99Ms, minMs] = [0.5, 0.9, 0.99, 0].map((q) => roundTo(quantile(times, q), 5));
  return { medianMs, p90Ms, p99Ms, minMs, runs: times.length };
}

/** Times whole models, as their caller sees them. Every run counts: nothing is filtered or corrected. */
export async function timeModels(
  target: Target,
  models: Runnable[],
  onProgress: OnProgress,
): Promise<Timing[]> {
  const stage = `Timing on ${target.profile.name}`;
  const rounds = 2 * target.profile.effort.rounds;
  const random = new Random('measure');
  const timings: Timing[] = [];
  const report = (done: number): void =>
    onProgress({ type: 'progress', stage, done, total: rounds * models.length });
  report(0);
  for (const { models: group } of inGroups(models, (model) => [model], MOST_MODELS)) {
    const sliceMs = target.profile.effort.sliceMs * Math.max(2, SLICES_IN_A_ROUND / group.length);
    const slices = group.map((): number[][] => []);
    await withLoaded(target, group, async (ids) => {
      await warmUp(target, ids);
      for (let round = 1; round <= rounds; round++) {
        (await timeRound(target, ids, sliceMs, random)).forEach((times, index) => slices[index].push(times));
        report(timings.length * rounds + round * group.length);
      }
    });
    timings.push(...slices.map((times) => summarise(times.flat())));
  }
  return timings;
}
