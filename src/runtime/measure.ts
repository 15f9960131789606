import { mean, median, quantile, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { DISTURBED, inGroups, PATIENCE, timeRound, warmUp, withLoaded } from './rounds.js';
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
/** With no more of the slices disturbed, the median lies among the quiet runs. */
const MOST_DISTURBED_SHARE = 0.25;
/** On a quiet machine, the minimum and the 90th percentile lie within about a tenth of the median. */
const NOISY_SPREAD = 1.3;

/** A machine that is busy now and then shows in the slow runs; one that is mostly busy, in the fastest. */
export function isNoisy({ minMs, medianMs, p90Ms }: Timing): boolean {
  return p90Ms > NOISY_SPREAD * medianMs || medianMs > NOISY_SPREAD * minMs;
}

/** `medians` are those of each model's slices. */
function isDisturbed(medians: number[][]): boolean {
  const shares = medians.map((times) => {
    const limit = DISTURBED * quantile(times, 0.1);
    return mean(times.map((time) => Number(time > limit)));
  });
  return mean(shares) > MOST_DISTURBED_SHARE;
}

function summarise(times: number[]): Timing {
  const [medianMs, p90Ms, p99Ms, minMs] = [0.5, 0.9, 0.99, 0].map((q) => roundTo(quantile(times, q), 5));
  return { medianMs, p90Ms, p99Ms, minMs, runs: times.length };
}

/**
 * Times whole models, as their caller sees them. Every run counts, and none is corrected: a disturbance is
 * answered with more rounds.
 */
export async function timeModels(
  target: Target,
  models: Runnable[],
  onProgress: OnProgress,
): Promise<Timing[]> {
  const stage = `Timing on ${target.profile.name}`;
  const rounds = 2 * target.profile.effort.rounds;
  const random = new Random('measure');
  const timings: Timing[] = [];
  const report = (done: number, detail?: string): void =>
    onProgress({ type: 'progress', stage, done, total: rounds * models.length, detail });
  report(0);
  for (const { models: group } of inGroups(models, (model) => [model], MOST_MODELS)) {
    const sliceMs = target.profile.effort.sliceMs * Math.max(2, SLICES_IN_A_ROUND / group.length);
    const slices = group.map((): number[][] => []);
    await withLoaded(target, group, async (ids) => {
      await warmUp(target, ids);
      const medians = group.map((): number[] => []);
      for (let round = 1, isDone = false; !isDone; round++) {
        (await timeRound(target, ids, sliceMs, random)).forEach((times, index) => {
          slices[index].push(times);
          medians[index].push(median(times));
        });
        isDone = round >= PATIENCE * rounds || (round >= rounds && !isDisturbed(medians));
        const finished = isDone ? rounds : Math.min(round, rounds - 1);
        report(
          timings.length * rounds + finished * group.length,
          round > rounds && !isDone ? 'waiting for a disturbance to pass' : undefined,
        );
      }
    });
    timings.push(...slices.map((times) => summarise(times.flat())));
  }
  return timings;
}
