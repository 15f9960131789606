/**
 * A stopwatch over all the workers of a device. Each reading is beside the references on the worker
 * that took it, so those of a faster and a slower specimen agree, and the table is stated for the middle one.
 */
import { FEWEST_IN_A_GROUP, groupSizeAt } from '../../latency/stopwatch.js';
import { ANOTHER_MACHINE, combined, slownessOf, SMALL, type Speeds } from '../../runtime/quiet.js';
import type { Effort, Reading, Stopwatch, Trial } from '../../runtime/readings.js';
import { inGroups } from '../../runtime/rounds.js';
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
  private readonly paces = new Map<string, Pace>();
  private readonly takers = new WeakMap<Reading, string>();

  private constructor(private readonly crew: Crew) {}

  static async start(crew: Crew): Promise<Stopwatch> {
    const stopwatch = new SharedStopwatch(crew);
    stopwatch.note(await crew.submit(PACE, crew.setting, 'Time the references'));
    return stopwatch;
  }

  private note(pace: Pace): void {
    this.paces.set(pace.worker, pace);
    this.isQuiet = pace.isQuiet;
  }

  /** A worker far slower than another is refused, but may have answered before either knew. */
  private middle(kind: 'quiet' | 'seen'): Speeds {
    const all = [...this.paces.values()].map((pace) => pace[kind]);
    const limitMs = ANOTHER_MACHINE * Math.min(...all.map((speeds) => speeds[SMALL]));
    return combined(
      all.filter((speeds) => speeds[SMALL] <= limitMs),
      median,
    );
  }

  get quiet(): Speeds {
    return this.middle('quiet');
  }

  get seen(): Speeds {
    return this.middle('seen');
  }

  slownessOf(reading: Reading): number {
    return slownessOf(reading.taken, this.paces.get(this.takers.get(reading)!)!.quiet);
  }

  async waitFor(untilMs: number): Promise<void> {
    if (this.isQuiet && this.seen[SMALL] <= untilMs) return;
    this.note(await this.crew.submit(PACE, { ...this.crew.setting, untilMs }, 'Wait for the usual speed'));
  }

  /** The workers keep their references for later jobs. */
  stop(): Promise<void> {
    return Promise.resolve();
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
    const most = clamp(even, FEWEST_IN_A_GROUP, groupSizeAt(this.quiet));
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
