/** Which workers are there, and what they are doing. Each keeps a record in Redis, which expires if it falls silent. */
import type { Redis } from 'ioredis';
import { z } from 'zod';
import { deviceSchema } from '../runtime/device.js';
import { ifPossible } from '../support/errors.js';
import { commit } from './payloads.js';
import { PREFIX, type Lane } from './protocol.js';

const INDEX = `${PREFIX}:workers`;
const BEAT_MS = 1000;
const SILENCE_MS = 10_000;

const record = z.object({
  /** Its host and process. */
  name: z.string(),
  /** Absent for a training worker. */
  device: z.string().optional(),
  hardware: deviceSchema,
  /** By the profile, what its runtime is and how long the reference takes in it. */
  runtimes: z.record(z.string(), z.object({ device: deviceSchema, referenceMs: z.number().optional() })),
  /** What its machine is doing instead. */
  waitsFor: z.string().optional(),
  job: z
    .object({ id: z.string(), label: z.string(), stage: z.string().optional(), share: z.number().optional() })
    .optional(),
  done: z.int(),
  failed: z.int(),
});

export type WorkerRecord = z.infer<typeof record>;

function keyOf(id: string): string {
  return `${PREFIX}:worker:${id}`;
}

export async function readWorkers(redis: Redis, except?: string): Promise<WorkerRecord[]> {
  const ids = (await redis.smembers(INDEX)).filter((id) => id !== except).sort();
  const texts = ids.length > 0 ? await redis.mget(ids.map(keyOf)) : [];
  const gone = ids.filter((_, index) => texts[index] === null);
  if (gone.length > 0) await redis.srem(INDEX, gone);
  return texts.flatMap((text) => ifPossible(() => record.parse(JSON.parse(text!))) ?? []);
}

export function serves({ device }: WorkerRecord, lane: Lane): boolean {
  return device === lane.device;
}

/** A worker's own record. Changes to it are seen after the next beat. */
export class Presence {
  /** The other workers of its lane, as of the last beat. */
  siblings: WorkerRecord[] = [];
  private timer?: NodeJS.Timeout;
  private isBeating = false;

  constructor(
    private readonly redis: Redis,
    readonly own: WorkerRecord,
  ) {}

  /** It writes before it reads, so of two workers that start together, one at least sees the other. */
  async beat(): Promise<void> {
    const [{ redis, own }, id] = [this, this.own.name];
    await commit(redis.multi().set(keyOf(id), JSON.stringify(own), 'PX', SILENCE_MS).sadd(INDEX, id));
    this.siblings = (await readWorkers(redis, id)).filter(({ device }) => device === own.device);
  }

  start(): void {
    this.timer = setInterval(() => {
      if (this.isBeating) return;
      this.isBeating = true;
      // The link tells of a lost connection.
      void this.beat()
        .catch(() => {})
        .finally(() => (this.isBeating = false));
    }, BEAT_MS);
  }

  async leave(): Promise<void> {
    clearInterval(this.timer);
    await commit(this.redis.multi().del(keyOf(this.own.name)).srem(INDEX, this.own.name));
  }
}
