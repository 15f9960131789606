/** Keeps models loaded across the crashes and hangs of their engine, and finds the one that is at fault. */
import { InputError } from '../support/errors.js';
import { sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { StoredTensor } from '../support/safetensors.js';
import { Crash, Interruption, Refusal } from './calls.js';
import { describeDevice, isSameDevice, type Device } from './device.js';
import { causeIn, type Host, type Started } from './host.js';
import type { PlacedNode } from './placement.js';
import { timeoutMsOf, type Profile } from './profile.js';
import type { Runnable } from './runnable.js';
import type { Slice } from './slices.js';

/** `model` crashed the runtime, or hung it. The target goes on working, and the other models stay loaded. */
export class RuntimeFailure extends Error {
  override name = 'RuntimeFailure';

  constructor(
    readonly model: Runnable,
    cause: Error,
  ) {
    super(`${model.name} could not be run. ${cause.message}`, { cause });
  }
}

type LiveEngine = Started['engine'];

interface Entry {
  id: number;
  model: Runnable;
  /** The engine that holds it. After a restart, that is no longer the current one. */
  engine?: LiveEngine;
  /** Includes one run, and so bounds the time of a run. */
  loadMs: number;
  fallsBack: boolean;
  failure?: RuntimeFailure;
}

/** A new engine is slow until V8 has optimised it. The models that are loaded again share this time. */
const WARM_UP_MS = 300;
/** A slice overruns by an uncounted run and by its last one. A busy machine may double both. */
const RUNS_PAST_A_SLICE = 4;
/** A phone gets its models over a network, which may be this slow. */
const SLOW_BYTES_PER_MS = 1000;

export class Supervisor {
  readonly device: Device;
  private engine: LiveEngine;
  private readonly entries = new Map<number, Entry>();
  private readonly timeoutMs: number;
  private nextId = 0;

  constructor(
    readonly profile: Profile,
    private readonly host: Host,
    first: Started,
    private readonly onProgress: OnProgress,
  ) {
    ({ engine: this.engine, device: this.device } = first);
    this.timeoutMs = timeoutMsOf(profile);
  }

  async load(model: Runnable): Promise<number> {
    const entry = { id: this.nextId++, model, loadMs: 0, fallsBack: false };
    await this.blaming(entry, () => this.place(entry));
    this.entries.set(entry.id, entry);
    return entry.id;
  }

  async run(id: number, inputs: Record<string, StoredTensor>): Promise<Record<string, Float32Array>> {
    const entry = this.entry(id);
    return this.blaming(entry, async () => {
      await this.place(entry);
      return this.engine.callWithin(this.timeoutMs, 'run', id, inputs);
    });
  }

  /**
   * One call times them all, since messages between the slices would disturb them. If it fails, they are timed
   * one by one: that finds the model at fault, or shows that there is none.
   */
  async time(ids: number[], sliceMs: number | number[]): Promise<Slice[]> {
    const lengths = Array.isArray(sliceMs) ? sliceMs : ids.map(() => sliceMs);
    const entries = ids.map((id) => this.entry(id));
    const warmUpMs = WARM_UP_MS / ids.length;
    const restore = async (entry: Entry): Promise<void> => {
      if (await this.place(entry)) await this.timeLoaded([entry], [warmUpMs]);
    };
    if (entries.length > 1) {
      for (const entry of entries) await this.blaming(entry, () => restore(entry));
      try {
        if (entries.every(({ engine }) => engine === this.engine))
          return await this.timeLoaded(entries, lengths);
      } catch (error) {
        if (!(error instanceof Crash)) throw error;
        this.onProgress({ type: 'note', message: `${causeIn(error)}. Trying its models one by one.` });
      }
    }
    const slices: Slice[] = [];
    for (const [visit, entry] of entries.entries()) {
      const timeAlone = (): Promise<Slice[]> =>
        restore(entry).then(() => this.timeLoaded([entry], [lengths[visit]]));
      slices.push(...(await this.blaming(entry, timeAlone)));
    }
    return slices;
  }

  async cpuFallback(id: number): Promise<PlacedNode[]> {
    const entry = this.entry(id);
    if (!entry.fallsBack) return [];
    return this.blaming(entry, () => this.engine.callWithin(this.loadingMs(entry), 'cpuNodes', entry.model));
  }

  async release(id: number): Promise<void> {
    const entry = this.entries.get(id);
    this.entries.delete(id);
    if (entry?.engine !== this.engine) return;
    // An engine that is lost has released everything.
    await this.engine.callWithin(this.timeoutMs, 'release', id).catch((error: unknown) => {
      if (!(error instanceof Crash)) throw error;
    });
  }

  stop(): Promise<void> {
    return this.engine.stop();
  }

  private entry(id: number): Entry {
    const entry = this.entries.get(id);
    if (!entry) throw new Error(`No model is loaded as ${id}.`);
    if (entry.failure) throw entry.failure;
    return entry;
  }

  private loadingMs({ model }: Entry): number {
    return this.timeoutMs + (this.profile.runtime === 'browser' ? model.bytes / SLOW_BYTES_PER_MS : 0);
  }

  /** Loads a model into the current engine, and returns whether that was needed. */
  private async place(entry: Entry): Promise<boolean> {
    if (entry.engine === this.engine) return false;
    const start = performance.now();
    const { fallsBack } = await this.engine.callWithin(this.loadingMs(entry), 'load', entry.id, entry.model);
    Object.assign(entry, { engine: this.engine, fallsBack, loadMs: performance.now() - start });
    return true;
  }

  private timeLoaded(entries: Entry[], lengths: number[]): Promise<Slice[]> {
    const expectedMs = sum(lengths) + RUNS_PAST_A_SLICE * sum(entries.map(({ loadMs }) => loadMs));
    const ids = entries.map(({ id }) => id);
    return this.engine.callWithin(this.timeoutMs + expectedMs, 'time', ids, lengths);
  }

  /** Does something with one model in a live engine, and holds that model responsible for what goes wrong. */
  private async blaming<T>(entry: Entry, action: () => Promise<T>, mayRetry = true): Promise<T> {
    if (!this.engine.isOpen) await this.restart();
    try {
      return await action();
    } catch (error) {
      if (error instanceof Refusal)
        throw new InputError(
          `The ${this.profile.provider} provider cannot run ${entry.model.name}: ${causeIn(error)}.`,
        );
      if (!(error instanceof Crash)) throw error;
      // A page that is lost once was probably reloaded. One that is lost twice over one model was killed by it.
      if (error instanceof Interruption && mayRetry) return this.blaming(entry, action, false);
      await this.engine.stop();
      throw (entry.failure = new RuntimeFailure(entry.model, error));
    }
  }

  private async restart(): Promise<void> {
    await this.engine.stop();
    // Not an InputError, which a caller would take for the refusal of one model.
    const { engine, device } = await this.host.start().catch((cause: unknown) => {
      throw new Error(`The ${this.profile.name} runtime did not start again. ${causeIn(cause)}.`, { cause });
    });
    if (!isSameDevice(device, this.device)) {
      await engine.stop();
      throw new Error(
        `Measuring began on ${describeDevice(this.device)}, and cannot go on with ${describeDevice(device)}.`,
      );
    }
    this.engine = engine;
  }
}
