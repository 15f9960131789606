/** A worker's runtime, which stays open between jobs: starting it and finding its pace take a second or two. */
import { rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { startStopwatch } from '../../latency/stopwatch.js';
import type { Profile } from '../../runtime/profile.js';
import type { Stopwatch } from '../../runtime/readings.js';
import type { Runnable } from '../../runtime/runnable.js';
import { withLocalTarget, type LocalTarget } from '../../runtime/target.js';
import { unpackModel, type PackedModel } from './models.js';

/** A check runs a model beside its float form and its original. */
const MOST_KEPT = 3;

export class Bench {
  /** By digest, the oldest first. */
  private readonly kept = new Map<string, { id: number; model: Runnable }>();
  private pace?: { stopwatch: Stopwatch; reference: number[] };

  private constructor(
    readonly profile: Profile,
    readonly target: LocalTarget,
    private readonly stop: () => Promise<void>,
  ) {}

  static open(profile: Profile): Promise<Bench> {
    return new Promise((resolve, reject) => {
      const lent: Promise<void> = withLocalTarget(
        profile,
        (target) =>
          new Promise<void>((giveBack) => {
            const stop = (): Promise<void> => {
              giveBack();
              return lent;
            };
            resolve(new Bench(profile, target, stop));
          }),
      ).catch(reject);
    });
  }

  async stopwatch(isFresh = false): Promise<Stopwatch> {
    if (this.pace && !isFresh) return this.pace.stopwatch;
    const { target } = this;
    for (const id of this.pace?.reference ?? []) await target.release(id);
    // A stopwatch has no end of its own, so its reference model is noted here, to be released with it.
    const reference: number[] = [];
    let isStarting = true;
    const load = async (model: Runnable): Promise<number> => {
      const id = await target.load(model);
      if (isStarting) reference.push(id);
      return id;
    };
    const stopwatch = await startStopwatch({ ...target, load });
    isStarting = false;
    this.pace = { stopwatch, reference };
    return stopwatch;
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
