/** Judges a new model's time by an old one's. */
import { trialOf, type Trial } from '../runtime/ratio.js';
import type { Runnable } from '../runtime/runnable.js';
import type { LocalTarget } from '../runtime/target.js';
import { mean, median, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { meanInterval } from './intervals.js';

export interface SpeedComparison {
  profile: string;
  /** Medians. They move with the machine's load, which the ratio does far less. */
  oldMs: number;
  newMs: number;
  /** The new model's time over the old one's, and its 95% interval. */
  ratio: number;
  low: number;
  high: number;
  /** The most that the ratio may be. Null without `--budget`. */
  budget: number | null;
  /** By the ratio. True without a budget. */
  met: boolean;
  /** Present where the times are those of a GPU that is emulated in software. */
  softwareAdapter?: true;
}

/** The further ones are taken only while the interval holds the budget. */
const TRIALS = { fewest: 5, most: 15 };

function summarised(trials: Trial[]): Pick<SpeedComparison, 'oldMs' | 'newMs' | 'ratio' | 'low' | 'high'> {
  const logs = trials.map(({ logRatio }) => logRatio);
  const interval = meanInterval(logs);
  const [ratio, low, high] = [mean(logs), interval.low, interval.high].map((log) =>
    roundTo(Math.exp(log), 4),
  );
  const timeOf = (key: 'firstMs' | 'secondMs'): number =>
    roundTo(median(trials.map((trial) => trial[key])), 5);
  return { oldMs: timeOf('firstMs'), newMs: timeOf('secondMs'), ratio, low, high };
}

/** Being loaded and visited first may move a model's time, so the two take turns at that. */
async function reversedTrialOf(target: LocalTarget, [old, current]: [Runnable, Runnable]): Promise<Trial> {
  const { firstMs, secondMs, logRatio } = await trialOf(target, [current, old]);
  return { firstMs: secondMs, secondMs: firstMs, logRatio: -logRatio };
}

/** Whether the noise could have given the other verdict. */
export function isTooClose({ low, high, budget }: Pick<SpeedComparison, 'low' | 'high' | 'budget'>): boolean {
  return budget !== null && low <= budget && budget < high;
}

export async function compareSpeed(
  target: LocalTarget,
  models: [old: Runnable, current: Runnable],
  budget: number | null,
  onProgress: OnProgress,
): Promise<SpeedComparison> {
  const trials: Trial[] = [];
  const { name } = target.profile;
  while (
    trials.length < TRIALS.fewest ||
    (trials.length < TRIALS.most && isTooClose({ ...summarised(trials), budget }))
  ) {
    const total = trials.length < TRIALS.fewest ? TRIALS.fewest : TRIALS.most;
    onProgress({ type: 'progress', stage: `Timing on ${name}`, done: trials.length, total });
    trials.push(await (trials.length % 2 ? reversedTrialOf : trialOf)(target, models));
  }
  const times = summarised(trials);
  return {
    profile: name,
    ...times,
    budget,
    met: times.ratio <= (budget ?? Infinity),
    ...(target.device.softwareAdapter && { softwareAdapter: true }),
  };
}
