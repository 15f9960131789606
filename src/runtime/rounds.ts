/** Interleaved timing: many short visits in shuffled order, so that drift and noise hit all models alike. */
import { InputError } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { quantile } from '../support/numbers.js';
import type { Runnable } from './runnable.js';
import type { Slice } from './slices.js';
import { RuntimeFailure, type LocalTarget, type PlacedNode, type Target } from './target.js';

/** Bounds the memory of the runtime, which holds each weight several times over. */
const MOST_GROUP_BYTES = 100 * MEGABYTE;
/** V8 takes a few hundred milliseconds to optimise the JavaScript and WebAssembly of a run. */
const WARM_UP_SLICES = 150;

/** Collects things into groups that can be loaded together. Each is built when it is reached. */
export function* inGroups<T>(
  things: Iterable<T>,
  bytesOf: (thing: T) => number,
  mostThings: number,
): Generator<T[]> {
  let [group, bytes] = [[] as T[], 0];
  for (const thing of things) {
    group.push(thing);
    bytes += bytesOf(thing);
    if (group.length < mostThings && bytes <= MOST_GROUP_BYTES) continue;
    yield group;
    [group, bytes] = [[], 0];
  }
  if (group.length > 0) yield group;
}

export async function withLoaded<T>(
  target: Target,
  models: Runnable[],
  use: (ids: number[]) => Promise<T>,
): Promise<T> {
  const ids: number[] = [];
  for (const model of models) ids.push(await target.load(model));
  const result = await use(ids);
  for (const id of ids) await target.release(id);
  return result;
}

export async function warmUp(target: LocalTarget, ids: number[]): Promise<void> {
  await target.time(ids, warmUpSliceMs(target, ids.length));
}

export function warmUpSliceMs({ profile }: Target, models: number): number {
  return (WARM_UP_SLICES * profile.effort.sliceMs) / models;
}

/**
 * A run's time once the caches are warm, and without its waits for the processor. Short runs seldom meet one, so the
 * faster ones have none, but a long run meets them every time.
 */
export function runMsOf({ times, workMs = Infinity }: Slice): number {
  return Math.min(quantile(times, 0.25), workMs || Infinity);
}

/** Models on a target, of which any may be refused, crash or hang without harm to the others. */
export class Loaded {
  private readonly ids = new Map<Runnable, number>();
  private readonly failures = new Map<Runnable, Error>();

  private constructor(private readonly target: LocalTarget) {}

  static async with<T>(
    target: LocalTarget,
    models: Runnable[],
    use: (loaded: Loaded) => Promise<T>,
  ): Promise<T> {
    const loaded = new Loaded(target);
    for (const model of models) {
      await loaded.guarded(models, async () => loaded.ids.set(model, await target.load(model)), model);
    }
    const result = await use(loaded);
    for (const id of loaded.ids.values()) await target.release(id);
    return result;
  }

  /** A refusal is blamed on `subject`. What none of `models` caused is thrown. */
  private async guarded<T>(
    models: Runnable[],
    action: () => Promise<T>,
    subject?: Runnable,
  ): Promise<T | undefined> {
    try {
      return await action();
    } catch (error) {
      const culprit = error instanceof RuntimeFailure ? error.model : error instanceof InputError && subject;
      if (!culprit || !models.includes(culprit)) throw error;
      this.failures.set(culprit, error as Error);
      return undefined;
    }
  }

  failureOf(model: Runnable): Error | undefined {
    return this.failures.get(model);
  }

  async cpuFallback(model: Runnable): Promise<PlacedNode[]> {
    if (this.failures.has(model)) return [];
    return (await this.guarded([model], () => this.target.cpuFallback(this.ids.get(model)!), model)) ?? [];
  }

  /** The slice of each visit, or nothing if one of the models failed. A number is a model loaded elsewhere. */
  time(visits: (Runnable | number)[], sliceMs: number | number[]): Promise<Slice[] | undefined> {
    const ids = visits.map((visit) => (typeof visit === 'number' ? visit : this.ids.get(visit)!));
    return this.guarded([...this.ids.keys()], () => this.target.time(ids, sliceMs));
  }
}
