/** Takes the readings of a table: many short visits in shuffled rounds, each beside the references. */
import { currentPatience, WAITING } from '../runtime/patience.js';
import {
  FEWEST_VISITS,
  LONGEST_SPELL_MS,
  slownessOf,
  SMALL,
  takenFrom,
  type Speeds,
  type Visit,
} from '../runtime/quiet.js';
import type { Effort, Reading, Stopwatch, Trial } from '../runtime/readings.js';
import { References, type Block } from '../runtime/references.js';
import { inGroups, Loaded, runMsOf } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import type { LocalTarget, PlacedNode, Target } from '../runtime/target.js';
import { clamp, lazily, mean, median, range, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';

/** The errors of kernels average out in a network. */
export const KERNEL_EFFORT: Effort = { leastShare: 0.15, mostShare: 0.25, sliceShare: 0.4 };
/** An error here is in every prediction. */
export const NETWORK_EFFORT: Effort = { leastShare: 0.2, mostShare: 0.5, sliceShare: 1 };
/** For a time that stands alone. */
export const SINGLE_EFFORT: Effort = { leastShare: 0.5, mostShare: 1, sliceShare: 1 };

/** A few seconds of work, which is all that an interruption loses. A slow device gets smaller groups. */
export const MOST_IN_A_GROUP = 32;
export const FEWEST_IN_A_GROUP = 4;
const SLOW_REFERENCE_MS = 10;
const DEFAULT_EFFORT_MS = 40;
/** A reading is precise when its standard error is this share of it, or of a fifth of the probe around it. */
const PRECISION = 0.015;
const TRIALS_BETWEEN_REFERENCES = 4;
/** The standard error of a median, in median absolute deviations of one sample. */
const ERROR_PER_DEVIATION = 1.86;

export function groupSizeAt(quiet: Speeds): number {
  const size = Math.round((MOST_IN_A_GROUP * SLOW_REFERENCE_MS) / quiet[SMALL]);
  return clamp(size, FEWEST_IN_A_GROUP, MOST_IN_A_GROUP);
}

class Tally {
  private readonly visits: Visit[] = [];

  constructor(readonly trial: Trial) {}

  get models(): Runnable[] {
    return this.trial.twin ? [this.trial.model, this.trial.twin] : [this.trial.model];
  }

  /** Takes its own slices from the front of the block's. */
  add({ slices, beside }: Block): void {
    const [wholeMs, twinMs = 0] = slices.splice(0, this.models.length).map(runMsOf);
    this.visits.push({ ms: (wholeMs - twinMs) / this.trial.copies, wholeMs, beside });
  }

  get reading(): Omit<Reading, 'cpuFallback'> {
    const { taken, samples } = takenFrom(this.visits, this.trial.model.bytes, this.trial.twin !== undefined);
    const deviation = median(samples.map((sample) => Math.abs(sample - taken.ms)));
    const errorMs = (ERROR_PER_DEVIATION * deviation) / Math.sqrt(samples.length);
    return { taken: { ...taken, ms: Math.max(0, taken.ms) }, samples, errorMs };
  }

  /** How far it has come. Rounds are added while the spread is high, and while they cost little more than their slices. */
  share(least: number, most: number, sliceMs: number): number {
    const count = this.visits.length;
    if (count < least) return count / (least + 1);
    if (count >= most) return 1;
    const wholeMs = median(this.visits.map((visit) => visit.wholeMs));
    const { taken, errorMs } = this.reading;
    const isPrecise = errorMs <= PRECISION * Math.max(taken.ms, wholeMs / this.trial.copies / 5);
    return isPrecise && count * wholeMs >= most * sliceMs ? 1 : least / (least + 1);
  }
}

class LocalStopwatch implements Stopwatch {
  readonly hasQueue = false;
  private readonly random = new Random('stopwatch');

  private constructor(
    private readonly target: LocalTarget,
    private readonly references: References,
  ) {}

  static async start(target: LocalTarget, known?: Speeds): Promise<Stopwatch> {
    const stopwatch = new LocalStopwatch(target, await References.load(target, known));
    await stopwatch.timeReferences();
    return stopwatch;
  }

  /** Returns how long that took. */
  private async timeReferences(): Promise<number> {
    const { rounds, sliceMs } = this.target.profile.effort;
    const start = performance.now();
    let spentMs = 0;
    for (let round = 0; round < Math.max(FEWEST_VISITS, rounds / 2); round++)
      spentMs += sum((await this.references.visit()).map((ms) => Math.max(ms, sliceMs)));
    // A coarse clock needs longer than its slices.
    return Math.max(spentMs, performance.now() - start);
  }

  get quiet(): Speeds {
    return this.references.pace.quiet;
  }

  get seen(): Speeds {
    return this.references.pace.seen;
  }

  get isQuiet(): boolean {
    return this.references.pace.isQuiet;
  }

  slownessOf({ taken }: Reading): number {
    return slownessOf(taken, this.quiet);
  }

  async waitFor(limitMs: number, onProgress: OnProgress): Promise<void> {
    const { rounds, sliceMs } = this.target.profile.effort;
    // Patience is stated for the default effort, and shrinks with it.
    const total = LONGEST_SPELL_MS * Math.min(1, (rounds * sliceMs) / DEFAULT_EFFORT_MS);
    const patience = currentPatience();
    let done = 0;
    while (done < total && this.references.pace.currentMs > limitMs && patience.allows()) {
      onProgress({ type: 'progress', stage: WAITING, done, total, detail: patience.status });
      const spentMs = await this.timeReferences();
      patience.spend(spentMs, Number(done === 0));
      done += spentMs;
    }
    if (done > 0) onProgress({ type: 'progress', stage: WAITING, done: total, total });
  }

  /** Visits each trial once, in shuffled order. */
  private async round(loaded: Loaded, tallies: Tally[], sliceMs: number): Promise<void> {
    const order = this.random.shuffled(tallies);
    const blocks = range(Math.ceil(order.length / TRIALS_BETWEEN_REFERENCES)).map((block) =>
      order.slice(block * TRIALS_BETWEEN_REFERENCES, (block + 1) * TRIALS_BETWEEN_REFERENCES),
    );
    const models = blocks.map((block) => block.flatMap((tally) => tally.models));
    const timed = await this.references.beside(loaded, models, sliceMs);
    timed?.forEach((block, index) => blocks[index].forEach((tally) => tally.add(block)));
  }

  async read(
    trials: Trial[],
    effort: Effort,
    onShare: (share: number) => void = () => {},
  ): Promise<(Reading | Error)[]> {
    const { rounds, sliceMs } = this.target.profile.effort;
    const [least, most] = [effort.leastShare, effort.mostShare].map((share) =>
      Math.max(FEWEST_VISITS, Math.round(share * rounds)),
    );
    const tallies = trials.map((trial) => new Tally(trial));
    return Loaded.with(
      this.target,
      tallies.flatMap(({ models }) => models),
      async (loaded) => {
        const failureOf = ({ models }: Tally): Error | undefined =>
          models.map((model) => loaded.failureOf(model)).find(Boolean);
        const shareOf = (tally: Tally): number =>
          failureOf(tally) ? 1 : tally.share(least, most, effort.sliceShare * sliceMs);
        const fallbacks: PlacedNode[][] = [];
        for (const { model } of trials) fallbacks.push(await loaded.cpuFallback(model));
        this.references.restart();
        for (let open = tallies; open.length > 0;) {
          const working = open.filter((tally) => !failureOf(tally));
          await this.round(loaded, working, effort.sliceShare * sliceMs);
          open = open.filter((tally) => shareOf(tally) < 1);
          onShare(mean(tallies.map(shareOf)));
        }
        return tallies.map(
          (tally, index) => failureOf(tally) ?? { ...tally.reading, cpuFallback: fallbacks[index] },
        );
      },
    );
  }

  async *readAll<T>(
    things: T[],
    trialOf: (thing: T) => Trial,
    effort: Effort,
    onDone: (count: number) => void,
  ): AsyncGenerator<[T, Reading | Error][]> {
    const most = groupSizeAt(this.quiet);
    let finished = 0;
    for (const trials of inGroups(lazily(things, trialOf), ({ model }) => model.bytes, most)) {
      const readings = await this.read(trials, effort, (share) => onDone(finished + share * trials.length));
      yield readings.map((reading, index) => [things[finished + index], reading]);
      finished += trials.length;
    }
  }

  stop(): Promise<void> {
    return this.references.release();
  }
}

/** `known` are the undisturbed speeds by a table of the device. The workers of a device go by their own. */
export function startStopwatch(target: Target, known?: Speeds): Promise<Stopwatch> {
  return target.isRemote ? target.startStopwatch() : LocalStopwatch.start(target, known);
}

export async function withStopwatch<T>(
  target: Target,
  known: Speeds | undefined,
  use: (stopwatch: Stopwatch) => Promise<T>,
): Promise<T> {
  const stopwatch = await startStopwatch(target, known);
  const result = await use(stopwatch);
  await stopwatch.stop();
  return result;
}

/** Starts a stage of progress, and returns the function that hears how much of it is done. */
export function reporter(
  stopwatch: Stopwatch,
  stage: string,
  total: number,
  onProgress: OnProgress,
): (done: number) => void {
  function report(done: number): void {
    const detail = stopwatch.isQuiet ? undefined : 'the machine is busy, and its times are corrected';
    onProgress({ type: 'progress', stage, done, total, detail });
  }
  if (total > 0) report(0);
  return report;
}
