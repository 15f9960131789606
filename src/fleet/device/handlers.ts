/** Does a device's jobs. The runtime is in a process of its own, so this one stays free to renew its locks. */
import { isDeepStrictEqual } from 'node:util';
import { describeDevice, isSameDevice } from '../../runtime/device.js';
import { timeGroup } from '../../runtime/measure.js';
import type { Profile } from '../../runtime/profile.js';
import type { Stopwatch, Trial } from '../../runtime/readings.js';
import type { Runnable } from '../../runtime/runnable.js';
import { ProviderUnavailable } from '../../runtime/target.js';
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { bytesOf } from '../../support/safetensors.js';
import { handler, type Handler } from '../kinds.js';
import type { Presence } from '../roster.js';
import { Bench } from './bench.js';
import { DESCRIBE, floatsOf, PACE, packOutcome, READ, RUN, TIME, type Pace, type Setting } from './jobs.js';
import { atSiblingsSpeed, checkLikeSiblings, keyOf, unfit } from './likeness.js';

/** Then the runtime's memory is given back, and the pace that it knew is too old. */
const IDLE_MS = 30_000;

function shareTo(onProgress: OnProgress): (done: number, detail?: string) => void {
  return (done, detail) => onProgress({ type: 'progress', stage: 'Timing', done, total: 1, detail });
}

export class DeviceWork {
  private bench?: Bench;
  private idle?: NodeJS.Timeout;

  constructor(private readonly presence: Presence) {}

  async close(): Promise<void> {
    const { bench } = this;
    clearTimeout(this.idle);
    this.bench = undefined;
    await bench?.close();
  }

  private async open(profile: Profile): Promise<Bench> {
    const [{ presence }, key] = [this, keyOf(profile)];
    await this.close();
    this.bench = await Bench.open(profile).catch((error: unknown) => {
      const able = presence.siblings.find(({ runtimes }) => runtimes[key]);
      if (!able || !(error instanceof ProviderUnavailable)) throw error;
      throw unfit(presence, able, `it cannot run ${profile.name}, since ${error.reason}`);
    });
    const { device } = this.bench.target;
    await presence.beat();
    checkLikeSiblings(presence, device, ({ runtimes }) => runtimes[key]?.device);
    presence.own.runtimes[key] = { device };
    await presence.beat();
    return this.bench;
  }

  private async at<T>(
    { profile, device }: Pick<Setting, 'profile'> & Partial<Setting>,
    use: (bench: Bench) => T | Promise<T>,
  ): Promise<T> {
    clearTimeout(this.idle);
    try {
      const bench = isDeepStrictEqual(this.bench?.profile, profile) ? this.bench! : await this.open(profile);
      // Two that opened their runtimes at one moment have not seen each other. The first by name stays.
      checkLikeSiblings(this.presence, bench.target.device, ({ name, runtimes }) =>
        name < this.presence.own.name ? runtimes[keyOf(profile)]?.device : undefined,
      );
      if (device && !isSameDevice(device, bench.target.device)) {
        throw new InputError(
          `Measuring began on ${describeDevice(device)}, and cannot go on with ${describeDevice(bench.target.device)}.`,
        );
      }
      const result = await use(bench);
      this.idle = setTimeout(() => void this.close(), IDLE_MS);
      return result;
    } catch (error) {
      // It may be in the middle of a call.
      await this.close();
      throw error;
    }
  }

  private async stopwatchOf(bench: Bench, isFresh: boolean): Promise<Stopwatch> {
    const first = await bench.stopwatch(isFresh);
    return atSiblingsSpeed(this.presence, keyOf(bench.profile), first, () => bench.stopwatch(true));
  }

  private paceOf({ profile }: Bench, { referenceMs, isQuiet }: Stopwatch): Pace {
    const { own } = this.presence;
    own.runtimes[keyOf(profile)].referenceMs = referenceMs;
    return { worker: own.name, referenceMs, isQuiet };
  }

  readonly handlers: Handler[] = [
    handler(DESCRIBE, (job) => this.at(job, ({ target }) => target.device)),
    handler(PACE, ({ until, ...job }, { onProgress }) =>
      this.at(job, async (bench) => {
        const stopwatch = await this.stopwatchOf(bench, !until);
        if (until) await stopwatch.waitFor(until.usualMs, until.patienceMs, onProgress);
        return this.paceOf(bench, stopwatch);
      }),
    ),
    handler(READ, (job, { onProgress }) =>
      this.at(job, (bench) =>
        bench.withModels(async (unpack) => {
          const trials: Trial[] = [];
          for (const { model, twin, copies } of job.trials)
            trials.push({ model: await unpack(model), twin: twin && (await unpack(twin)), copies });
          const stopwatch = await this.stopwatchOf(bench, false);
          const readings = await stopwatch.read(trials, job.effort, shareTo(onProgress));
          return { pace: this.paceOf(bench, stopwatch), readings: readings.map(packOutcome) };
        }),
      ),
    ),
    handler(TIME, (job, { onProgress }) =>
      this.at(job, (bench) =>
        bench.withModels(async (unpack) => {
          const models: Runnable[] = [];
          for (const model of job.models) models.push(await unpack(model));
          return (await timeGroup(bench.target, models, shareTo(onProgress))).map(packOutcome);
        }),
      ),
    ),
    handler(RUN, ({ digest, model, inputs, ...job }) =>
      this.at(job, async (bench) => {
        const id = await bench.keep(digest, model);
        if (id === undefined) return null;
        if (!inputs) return { outputs: [], cpuFallback: await bench.target.cpuFallback(id) };
        const tensors = inputs.map(
          ({ name, shape, values }) => [name, { shape, values: floatsOf(values) }] as const,
        );
        const outputs = Object.entries(await bench.target.run(id, Object.fromEntries(tensors)));
        return {
          outputs: outputs.map(([name, values]): [string, Uint8Array] => [name, bytesOf(values)]),
          cpuFallback: [],
        };
      }),
    ),
  ];
}
