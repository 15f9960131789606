/**
 * A machine's speed drifts by a few percent, and drops by a third while a neighbour shares its core. So every
 * time that enters a table is taken relative to a reference model that runs just before and after it.
 */
import { currentPatience, WAITING, type Patience } from '../runtime/patience.js';
import type { Effort, Reading, Stopwatch, Trial } from '../runtime/readings.js';
import { DISTURBED, inGroups, Loaded, warmUp } from '../runtime/rounds.js';
import { runnableGraph, type Runnable } from '../runtime/runnable.js';
import type { LocalTarget, PlacedNode, Target } from '../runtime/target.js';
import { buildArchitecture } from '../spaces/registry.js';
import { clamp, lazily, mean, median, range, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { Pace } from './pace.js';

/** The errors of kernels average out in a network, and a disturbed kernel can be timed again at the end. */
export const KERNEL_EFFORT: Effort = { leastShare: 0.25, patienceMs: 10_000, waitShare: 0.5 };
/** An error here shifts every prediction. This outlasts the common spells of 10 to 25 seconds, and leaves some waiting for a verdict. */
export const NETWORK_EFFORT: Effort = { leastShare: 0.5, patienceMs: 30_000, waitShare: 0.75 };

/** A few seconds of work, which is all that an interruption loses. A slow device gets smaller groups. */
export const MOST_IN_A_GROUP = 32;
export const FEWEST_IN_A_GROUP = 4;
const SLOW_REFERENCE_MS = 10;
const DEFAULT_EFFORT_MS = 40;
const FEWEST_ROUNDS = 3;
/** A reading is precise when its standard error is this share of it, or of a tenth of the probe around it. */
const PRECISION = 0.015;
const TRIALS_BETWEEN_REFERENCES = 4;
/** The standard error of a median, in median absolute deviations of one sample. */
const ERROR_PER_DEVIATION = 1.86;

/** Tables store its time, so it must never change. */
export function referenceModel(): Runnable {
  return runnableGraph(buildArchitecture('reference-28'));
}

export function groupSizeAt(referenceMs: number): number {
  const size = Math.round((MOST_IN_A_GROUP * SLOW_REFERENCE_MS) / referenceMs);
  return clamp(size, FEWEST_IN_A_GROUP, MOST_IN_A_GROUP);
}

class Tally {
  readonly rounds: { sample: number; whole: number; referenceMs: number }[] = [];
  visits = 0;

  constructor(readonly trial: Trial) {}

  get models(): Runnable[] {
    return this.trial.twin ? [this.trial.model, this.trial.twin] : [this.trial.model];
  }

  add([modelMs, twinMs = 0]: number[], referenceMs: number): void {
    const unit = referenceMs * this.trial.copies;
    this.rounds.push({ sample: (modelMs - twinMs) / unit, whole: modelMs / unit, referenceMs });
  }

  get reading(): Omit<Reading, 'cpuFallback'> {
    const limit = DISTURBED * Math.min(...this.rounds.map(({ referenceMs }) => referenceMs));
    const quiet = this.rounds.filter(({ referenceMs }) => referenceMs <= limit);
    const rounds = quiet.length >= FEWEST_ROUNDS ? quiet : this.rounds;
    const samples = rounds.map(({ sample }) => sample);
    const value = median(samples);
    const deviation = median(samples.map((sample) => Math.abs(sample - value)));
    const error = (ERROR_PER_DEVIATION * deviation) / Math.sqrt(samples.length);
    const referenceMs = median(rounds.map((round) => round.referenceMs));
    return { samples, value: Math.max(0, value), error, referenceMs };
  }

  /** How far it has come: rounds are added while the spread is high. */
  share(least: number, most: number): number {
    const count = this.rounds.length;
    if (count < least) return count / (least + 1);
    const { value, error } = this.reading;
    const isPrecise =
      error <= PRECISION * Math.max(value, median(this.rounds.map(({ whole }) => whole)) / 10);
    return isPrecise || count >= most ? 1 : least / (least + 1);
  }
}

class LocalStopwatch implements Stopwatch {
  readonly hasQueue = false;
  private readonly pace = new Pace();
  private readonly random = new Random('stopwatch');
  /** How long the machine has been disturbed without a break. */
  private disturbedMs = 0;

  private constructor(
    private readonly target: LocalTarget,
    private readonly reference: number,
  ) {}

  static async start(target: LocalTarget): Promise<Stopwatch> {
    const stopwatch = new LocalStopwatch(target, await target.load(referenceModel()));
    await warmUp(target, [stopwatch.reference]);
    stopwatch.pace.restart(await stopwatch.timeReference());
    return stopwatch;
  }

  /** Patience is stated for the default effort, and shrinks with it. */
  private scaled(amount: number): number {
    const { rounds, sliceMs } = this.target.profile.effort;
    return amount * Math.min(1, (rounds * sliceMs) / DEFAULT_EFFORT_MS);
  }

  private async timeReference(): Promise<number[]> {
    const { rounds, sliceMs } = this.target.profile.effort;
    return (await this.target.time(range(rounds).fill(this.reference), 10 * sliceMs)).map(median);
  }

  get referenceMs(): number {
    return this.pace.usualMs;
  }

  get isQuiet(): boolean {
    return this.pace.currentMs <= DISTURBED * this.referenceMs;
  }

  wasDisturbed({ referenceMs }: Reading): boolean {
    return referenceMs > DISTURBED * this.referenceMs;
  }

  async waitFor(usualMs: number, effort: Effort, onProgress: OnProgress): Promise<void> {
    const { rounds, sliceMs } = this.target.profile.effort;
    const attemptMs = rounds * Math.max(10 * sliceMs, this.referenceMs);
    const [patience, total] = [currentPatience(), Math.ceil(this.scaled(effort.patienceMs) / attemptMs)];
    const isSlow = (): boolean => this.referenceMs > DISTURBED * usualMs;
    let done = 0;
    for (; done < total && isSlow() && patience.allows(effort.waitShare); done++) {
      onProgress({ type: 'progress', stage: WAITING, done, total, detail: patience.status });
      const times = await this.timeReference();
      patience.spend(attemptMs);
      if (median(times) < this.referenceMs) this.pace.restart(times);
    }
    if (done > 0) onProgress({ type: 'progress', stage: WAITING, done: total, total });
  }

  /** Visits each trial once, in shuffled order. A visit counts if the reference on both sides of it was quiet. */
  private async round(loaded: Loaded, tallies: Tally[], effort: Effort, patience: Patience): Promise<void> {
    const { sliceMs } = this.target.profile.effort;
    const order = this.random.shuffled(tallies);
    const blocks = range(Math.ceil(order.length / TRIALS_BETWEEN_REFERENCES)).map((block) =>
      order.slice(block * TRIALS_BETWEEN_REFERENCES, (block + 1) * TRIALS_BETWEEN_REFERENCES),
    );
    const visits = blocks.flatMap((block) => [...block.flatMap(({ models }) => models), this.reference]);
    const times = (await loaded.time([this.reference, ...visits], sliceMs))?.map(median);
    if (!times) return;
    const limit = DISTURBED * this.referenceMs;
    const isPatient = patience.allows(this.scaled(effort.waitShare));
    let [before] = times.splice(0, 1);
    let waitedMs = 0;
    for (const block of blocks) {
      const own = block.map(({ models }) => times.splice(0, models.length));
      const [after] = times.splice(0, 1);
      const isQuiet = Math.max(before, after) <= limit;
      const spentMs = sum([after, ...own.flat()].map((ms) => Math.max(ms, sliceMs)));
      this.disturbedMs = isQuiet ? 0 : this.disturbedMs + spentMs;
      const isWaiting = !isQuiet && isPatient && this.disturbedMs <= this.scaled(effort.patienceMs);
      if (isWaiting) waitedMs += spentMs;
      block.forEach((tally, index) => {
        // The first visit is a warm-up.
        if (tally.visits++ === 0) return;
        if (!isWaiting) tally.add(own[index], mean([before, after]));
      });
      this.pace.add((before = after), !isWaiting);
    }
    if (waitedMs > 0) patience.spend(waitedMs);
  }

  async read(
    trials: Trial[],
    effort: Effort,
    onShare: (share: number) => void = () => {},
  ): Promise<(Reading | Error)[]> {
    const { rounds: most } = this.target.profile.effort;
    const least = Math.max(FEWEST_ROUNDS, Math.round(effort.leastShare * most));
    const tallies = trials.map((trial) => new Tally(trial));
    const patience = currentPatience();
    return Loaded.with(
      this.target,
      tallies.flatMap(({ models }) => models),
      async (loaded) => {
        const failureOf = ({ models }: Tally): Error | undefined =>
          models.map((model) => loaded.failureOf(model)).find(Boolean);
        const shareOf = (tally: Tally): number => (failureOf(tally) ? 1 : tally.share(least, most));
        const fallbacks: PlacedNode[][] = [];
        for (const { model } of trials) fallbacks.push(await loaded.cpuFallback(model));
        for (let open = tallies; open.length > 0;) {
          await this.round(
            loaded,
            open.filter((tally) => !failureOf(tally)),
            effort,
            patience,
          );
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
    const most = groupSizeAt(this.referenceMs);
    let finished = 0;
    for (const trials of inGroups(lazily(things, trialOf), ({ model }) => model.bytes, most)) {
      const readings = await this.read(trials, effort, (share) => onDone(finished + share * trials.length));
      yield readings.map((reading, index) => [things[finished + index], reading]);
      finished += trials.length;
    }
  }
}

export function startStopwatch(target: Target): Promise<Stopwatch> {
  return target.isRemote ? target.startStopwatch() : LocalStopwatch.start(target);
}

/** Starts a stage of progress, and returns the function that hears how much of it is done. */
export function reporter(
  stopwatch: Stopwatch,
  stage: string,
  total: number,
  onProgress: OnProgress,
): (done: number) => void {
  const patience = currentPatience();
  let { attempts } = patience.waited;
  function report(done: number): void {
    const isWaiting = attempts < patience.waited.attempts;
    ({ attempts } = patience.waited);
    const detail = stopwatch.isQuiet ? undefined : isWaiting ? patience.status : 'the machine is disturbed';
    onProgress({ type: 'progress', stage, done, total, detail });
  }
  if (total > 0) report(0);
  return report;
}
