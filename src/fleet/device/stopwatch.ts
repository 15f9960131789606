/**
 * A stopwatch over all the workers of a device. Each reading is a multiple of the reference's time on the worker
 * that took it, so those of a faster and a slower specimen agree, and the table is stated for the middle one.
 */
import { FEWEST_IN_A_GROUP, groupSizeAt } from '../../latency/stopwatch.js';
import { ANOTHER_MACHINE } from '../../latency/verify.js';
import type { Effort, Reading, Stopwatch, Trial } from '../../runtime/readings.js';
import { DISTURBED, inGroups } from '../../runtime/rounds.js';
import { clamp, lazily, median, sum } from '../../support/numbers.js';
import type { JobKind } from '../protocol.js';
import { PACE, packModel, READ, unpackOutcome, type Pace, type Setting } from './jobs.js';

export type Report = (share: number, detail?: string) => void;

/** The workers of one device, for one profile. */
export interface Crew {
  setting: Setting;
  count(): Promise<number>;
  submit: <In, Out>(kind: JobKind<In, Out>, input: In, label: string, report?: Report) => Promise<Out>;
}

interface Group {
  start: number;
  size: number;
  share: number;
  /** Settles without an error. */
  ended: Promise<void>;
  readings: Promise<(Reading | Error)[]>;
  hasEnded: boolean;
}

export class SharedStopwatch implements Stopwatch {
  readonly hasQueue = true;
  isQuiet = true;
  private readonly usualMs = new Map<string, number>();
  private readonly takers = new WeakMap<Reading, string>();

  private constructor(private readonly crew: Crew) {}

  static async start(crew: Crew): Promise<Stopwatch> {
    const stopwatch = new SharedStopwatch(crew);
    stopwatch.note(await crew.submit(PACE, crew.setting, 'Time the reference'));
    return stopwatch;
  }

  private note({ worker, referenceMs, isQuiet }: Pace): void {
    this.usualMs.set(worker, referenceMs);
    this.isQuiet = isQuiet;
  }

  /** A worker far slower than another is refused, but may have answered before either knew. */
  get referenceMs(): number {
    const all = [...this.usualMs.values()];
    return median(all.filter((ms) => ms <= ANOTHER_MACHINE * Math.min(...all)));
  }

  wasDisturbed(reading: Reading): boolean {
    return reading.referenceMs > DISTURBED * this.usualMs.get(this.takers.get(reading)!)!;
  }

  async waitFor(usualMs: number, { patienceMs, waitShare }: Effort): Promise<void> {
    if (this.referenceMs <= DISTURBED * usualMs) return;
    const { setting, submit } = this.crew;
    this.note(
      await submit(
        PACE,
        { ...setting, until: { usualMs, patienceMs, waitShare } },
        'Wait for the usual speed',
      ),
    );
  }

  async read(
    trials: Trial[],
    effort: Effort,
    onShare?: (share: number) => void,
  ): Promise<(Reading | Error)[]> {
    const { setting, submit } = this.crew;
    const packed = trials.map(({ model, twin, copies }) => ({
      model: packModel(model),
      twin: twin && packModel(twin),
      copies,
    }));
    const label = `Time ${trials.length} probes on ${setting.profile.name}`;
    // The last report is ours, since a worker's may be dropped or come late.
    const { pace, readings } = await submit(READ, { ...setting, trials: packed, effort }, label, (share) => {
      if (share < 1) onShare?.(share);
    });
    if (readings.length !== trials.length)
      throw new Error(`The worker ${pace.worker} gave ${readings.length} times for ${trials.length} probes.`);
    this.note(pace);
    const outcomes = readings.map(unpackOutcome);
    for (const outcome of outcomes) if (!(outcome instanceof Error)) this.takers.set(outcome, pace.worker);
    onShare?.(1);
    return outcomes;
  }

  /** One more group is queued than there are workers, so that none waits while the next is built and sent. */
  async *readAll<T>(
    things: T[],
    trialOf: (thing: T) => Trial,
    effort: Effort,
    onDone: (count: number) => void,
  ): AsyncGenerator<[T, Reading | Error][]> {
    const countWorkers = async (): Promise<number> => Math.max(1, await this.crew.count());
    const even = Math.ceil(things.length / (await countWorkers()));
    const most = clamp(even, FEWEST_IN_A_GROUP, groupSizeAt(this.referenceMs));
    const rest = inGroups(lazily(things, trialOf), ({ model }) => model.bytes, most);
    const open: Group[] = [];
    let [sent, finished, shown] = [0, 0, 0];
    const send = (trials: Trial[]): void => {
      const readings = this.read(trials, effort, (share) => {
        group.share = share;
        // A job that is begun again starts from 0, which must not turn the progress back.
        const done = finished + sum(open.map((each) => each.share * each.size));
        if (done > shown) onDone((shown = done));
      });
      const end = (): void => void (group.hasEnded = true);
      const ended = readings.then(end, end);
      const group: Group = { start: sent, size: trials.length, share: 0, readings, ended, hasEnded: false };
      open.push(group);
      sent += trials.length;
    };
    while (finished < things.length) {
      const running = open.filter(({ hasEnded }) => !hasEnded).map(({ ended }) => ended);
      if (open[0]?.hasEnded) {
        const { start, size, readings } = open[0];
        yield (await readings).map((reading, index) => [things[start + index], reading]);
        open.shift();
        finished += size;
      } else if (sent < things.length && running.length <= (await countWorkers()))
        send(rest.next().value as Trial[]);
      else await Promise.race(running);
    }
  }
}
