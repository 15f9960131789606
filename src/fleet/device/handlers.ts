/** Does a device's jobs. The runtime is in a process of its own, so this one stays free to renew its locks. */
import { rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { isDeepStrictEqual } from 'node:util';
import { startStopwatch } from '../../latency/stopwatch.js';
import { describeDevice, isSameDevice } from '../../runtime/device.js';
import { timeGroup } from '../../runtime/measure.js';
import { Patience, withPatience } from '../../runtime/patience.js';
import type { Profile } from '../../runtime/profile.js';
import { SMALL } from '../../runtime/quiet.js';
import type { Stopwatch, Trial } from '../../runtime/readings.js';
import type { Runnable } from '../../runtime/runnable.js';
import { ProviderUnavailable, withLocalTarget, type LocalTarget } from '../../runtime/target.js';
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { bytesOf } from '../../support/safetensors.js';
import type { Presence } from '../presence.js';
import { handler, type Handler } from '../protocol.js';
import {
  DESCRIBE,
  floatsOf,
  PACE,
  packOutcome,
  patient,
  READ,
  RUN,
  TIME,
  unpackModel,
  type Pace,
  type PackedModel,
  type Setting,
} from './jobs.js';
import { formerHandlers, type Work } from './former-jobs.js';
import { atSiblingsSpeed, checkLikeSiblings, keyOf, unfit } from './likeness.js';

/** A check runs a model beside its float form and its original. */
const MOST_KEPT = 3;

/** A worker's runtime, which stays open between jobs: starting it and finding its pace take a second or two. */
class OpenRuntime {
  /** By digest, the oldest first. */
  private readonly kept = new Map<string, { id: number; model: Runnable }>();
  private running?: Stopwatch;

  private constructor(
    readonly profile: Profile,
    readonly target: LocalTarget,
    private readonly stop: () => Promise<void>,
  ) {}

  static open(profile: Profile): Promise<OpenRuntime> {
    return new Promise((resolve, reject) => {
      const lent: Promise<void> = withLocalTarget(
        profile,
        (target) =>
          new Promise<void>((giveBack) => {
            const stop = (): Promise<void> => {
              giveBack();
              return lent;
            };
            resolve(new OpenRuntime(profile, target, stop));
          }),
      ).catch(reject);
    });
  }

  async stopwatch(isFresh = false): Promise<Stopwatch> {
    if (this.running && !isFresh) return this.running;
    await this.running?.stop();
    return (this.running = await startStopwatch(this.target));
  }

  private discard({ externalData }: Runnable): void {
    if (externalData) rmSync(externalData.folder, { recursive: true, force: true });
  }

  /** `unpack` gives models whose files last as long as `use`. */
  async withModels<T>(use: (unpack: (model: PackedModel) => Promise<Runnable>) => Promise<T>): Promise<T> {
    const models: Runnable[] = [];
    try {
      return await use(async (packed) => models[models.push(await unpackModel(packed, tmpdir())) - 1]);
    } finally {
      for (const model of models) this.discard(model);
    }
  }

  /** The id of a model that stays loaded for a while. Without `packed`, only if it still is. */
  async keep(digest: string, packed?: PackedModel): Promise<number | undefined> {
    const { kept, target } = this;
    if (kept.has(digest) || !packed) return kept.get(digest)?.id;
    for (const [oldest, { id, model }] of [...kept].slice(0, 1 - MOST_KEPT)) {
      kept.delete(oldest);
      await target.release(id);
      this.discard(model);
    }
    const model = await unpackModel(packed, tmpdir());
    const id = await target.load(model).catch((error: unknown) => {
      this.discard(model);
      throw error;
    });
    kept.set(digest, { id, model });
    return id;
  }

  async close(): Promise<void> {
    await this.stop();
    for (const { model } of this.kept.values()) this.discard(model);
  }
}

/** Then the runtime's memory is given back, and the pace that it knew is too old. */
const IDLE_MS = 30_000;

/** The sender tells its user of the waiting. */
function patientHandler<In, Out>(...[kind, run]: Parameters<typeof handler<In, Out>>): Handler {
  return handler(patient(kind), async ({ job, limitMs }, context) => {
    const patience = new Patience(limitMs);
    return { result: await withPatience(patience, () => run(job, context)), waited: patience.waited };
  });
}

function shareTo(onProgress: OnProgress): (done: number, detail?: string) => void {
  return (done, detail) => onProgress({ type: 'progress', stage: 'Timing', done, total: 1, detail });
}

export class DeviceWork {
  private runtime?: OpenRuntime;
  private idle?: NodeJS.Timeout;

  constructor(private readonly presence: Presence) {}

  async close(): Promise<void> {
    const { runtime } = this;
    clearTimeout(this.idle);
    this.runtime = undefined;
    await runtime?.close();
  }

  private async open(profile: Profile): Promise<OpenRuntime> {
    const [{ presence }, key] = [this, keyOf(profile)];
    await this.close();
    this.runtime = await OpenRuntime.open(profile).catch((error: unknown) => {
      const able = presence.siblings.find(({ runtimes }) => runtimes[key]);
      if (!able || !(error instanceof ProviderUnavailable)) throw error;
      throw unfit(presence, able, `it cannot run ${profile.name}, since ${error.reason}`);
    });
    const { device } = this.runtime.target;
    await presence.beat();
    checkLikeSiblings(presence, device, ({ runtimes }) => runtimes[key]?.device);
    presence.own.runtimes[key] = { device };
    await presence.beat();
    return this.runtime;
  }

  private async at<T>(
    { profile, device }: Pick<Setting, 'profile'> & Partial<Setting>,
    use: (runtime: OpenRuntime) => T | Promise<T>,
  ): Promise<T> {
    clearTimeout(this.idle);
    try {
      const runtime = isDeepStrictEqual(this.runtime?.profile, profile)
        ? this.runtime!
        : await this.open(profile);
      // Two that opened their runtimes at one moment have not seen each other. The first by name stays.
      checkLikeSiblings(this.presence, runtime.target.device, ({ name, runtimes }) =>
        name < this.presence.own.name ? runtimes[keyOf(profile)]?.device : undefined,
      );
      if (device && !isSameDevice(device, runtime.target.device)) {
        throw new InputError(
          `Measuring began on ${describeDevice(device)}, and cannot go on with ${describeDevice(runtime.target.device)}.`,
        );
      }
      const result = await use(runtime);
      this.idle = setTimeout(() => void this.close(), IDLE_MS);
      return result;
    } catch (error) {
      // It may be in the middle of a call.
      await this.close();
      throw error;
    }
  }

  private async stopwatchOf(runtime: OpenRuntime, isFresh: boolean): Promise<Stopwatch> {
    const first = await runtime.stopwatch(isFresh);
    return atSiblingsSpeed(this.presence, keyOf(runtime.profile), first, () => runtime.stopwatch(true));
  }

  private paceOf({ profile }: OpenRuntime, { quiet, seen, isQuiet }: Stopwatch): Pace {
    const { own } = this.presence;
    own.runtimes[keyOf(profile)].referenceMs = quiet[SMALL];
    return { worker: own.name, quiet, seen, isQuiet };
  }

  private readonly pace: Work<typeof PACE> = ({ untilMs, ...job }, { onProgress }) =>
    this.at(job, async (runtime) => {
      const stopwatch = await this.stopwatchOf(runtime, untilMs === undefined);
      if (untilMs !== undefined) await stopwatch.waitFor(untilMs, onProgress);
      return this.paceOf(runtime, stopwatch);
    });

  private readonly read: Work<typeof READ> = (job, { onProgress }) =>
    this.at(job, (runtime) =>
      runtime.withModels(async (unpack) => {
        const trials: Trial[] = [];
        for (const { model, twin, copies } of job.trials)
          trials.push({ model: await unpack(model), twin: twin && (await unpack(twin)), copies });
        const stopwatch = await this.stopwatchOf(runtime, false);
        const readings = await stopwatch.read(trials, job.effort, shareTo(onProgress));
        return { pace: this.paceOf(runtime, stopwatch), readings: readings.map(packOutcome) };
      }),
    );

  private readonly time: Work<typeof TIME> = (job, { onProgress }) =>
    this.at(job, (runtime) =>
      runtime.withModels(async (unpack) => {
        const models: Runnable[] = [];
        for (const model of job.models) models.push(await unpack(model));
        return (await timeGroup(runtime.target, models, shareTo(onProgress))).map(packOutcome);
      }),
    );

  readonly handlers: Handler[] = [
    handler(DESCRIBE, (job) => this.at(job, ({ target }) => target.device)),
    patientHandler(PACE, this.pace),
    patientHandler(READ, this.read),
    patientHandler(TIME, this.time),
    ...formerHandlers({ pace: this.pace, read: this.read, time: this.time }),
    handler(RUN, ({ digest, model, inputs, ...job }) =>
      this.at(job, async (runtime) => {
        const id = await runtime.keep(digest, model);
        if (id === undefined) return null;
        if (!inputs) return { outputs: [], cpuFallback: await runtime.target.cpuFallback(id) };
        const tensors = inputs.map(
          ({ name, shape, values }) => [name, { shape, values: floatsOf(values) }] as const,
        );
        const outputs = Object.entries(await runtime.target.run(id, Object.fromEntries(tensors)));
        return {
          outputs: outputs.map(([name, values]): [string, Uint8Array] => [name, bytesOf(values)]),
          cpuFallback: [],
        };
      }),
    ),
  ];
}
