/**
 * A machine's speed drifts by a few percent, and drops by a third while a neighbour shares its core. So every
 * time that enters a table is taken relative to a reference model that runs in the same rounds.
 */
import { DISTURBED, PATIENCE, timeRound, warmUp, withLoaded } from '../runtime/rounds.js';
import { runnableGraph, type Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { buildArchitecture } from '../spaces/registry.js';
import { median, quantile, range } from '../support/numbers.js';
import { Random } from '../support/random.js';

const REFERENCE_VISITS = 3;

/** Tables store its time, so it must never change. */
export function referenceModel(): Runnable {
  return runnableGraph(buildArchitecture('reference-28'));
}

/** Each model's typical time, once the speed of each round is divided out (a median polish). */
function polish(rounds: number[][]): number[] {
  const typical = (rows: number[][]): number[] =>
    rows[0].map((_, model) => median(rows.map((row) => row[model])));
  const rough = typical(rounds);
  return typical(
    rounds.map((row) => {
      const slowness = median(row.map((time, model) => time / rough[model]));
      return row.map((time) => time / slowness);
    }),
  );
}

export class Stopwatch {
  private readonly history: number[] = [];
  private readonly random = new Random('stopwatch');

  private constructor(
    private readonly target: Target,
    private readonly reference: number,
  ) {}

  static async start(target: Target): Promise<Stopwatch> {
    const stopwatch = new Stopwatch(target, await target.load(referenceModel()));
    const { rounds, sliceMs } = target.profile.effort;
    await warmUp(target, [stopwatch.reference]);
    const slices = await target.time(range(rounds).fill(stopwatch.reference), 10 * sliceMs);
    stopwatch.history.push(...slices.map(median));
    return stopwatch;
  }

  /** The reference's median time, over all the undisturbed moments so far. */
  get referenceMs(): number {
    const limit = DISTURBED * quantile(this.history, 0.05);
    return median(this.history.filter((time) => time <= limit));
  }

  /**
   * The time of each model, as a multiple of the reference's. `onShare` hears how much of the work is done. A
   * disturbance is waited out for `PATIENCE` times the rounds, or for `patienceMs` if that is longer.
   */
  relativeTimes(models: Runnable[], onShare: (share: number) => void, patienceMs = 0): Promise<number[]> {
    const { rounds: wanted, sliceMs } = this.target.profile.effort;
    return withLoaded(this.target, models, async (ids) => {
      const visits = [...ids, ...range(REFERENCE_VISITS).fill(this.reference)];
      const mostRounds = Math.max(PATIENCE * wanted, patienceMs / (visits.length * sliceMs));
      const rounds: { times: number[]; referenceMs: number }[] = [];
      for (let share = 0; share < 1;) {
        const times = (await timeRound(this.target, visits, sliceMs, this.random)).map(median);
        const referenceMs = median(times.slice(ids.length));
        rounds.push({ times, referenceMs });
        this.history.push(referenceMs);
        const limit = DISTURBED * this.referenceMs;
        const quiet = rounds.filter((round) => round.referenceMs <= limit).length;
        // The limit moves, so the count of quiet rounds can fall, or jump past what is wanted.
        share = Math.min(1, Math.max(share, quiet / wanted, rounds.length / mostRounds));
        onShare(share);
      }
      const quietest = rounds.toSorted((a, b) => a.referenceMs - b.referenceMs).slice(0, wanted);
      const times = polish(quietest.map((round) => round.times));
      const unit = median(times.splice(ids.length));
      return times.map((time) => time / unit);
    });
  }
}
