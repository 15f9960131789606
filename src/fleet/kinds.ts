/** What submitters and workers agree on. */
import { z } from 'zod';
import type { OnProgress } from '../support/progress.js';

/** Raised when a job or an answer changes so that another release would misread it. */
export const PROTOCOL = 2;
/** Of every key in Redis. */
export const PREFIX = 'trimtab';
const HOUR_MS = 3_600_000;

/** One queue of BullMQ, and the workers that serve it. */
export interface Lane {
  name: string;
  /** Absent for training. */
  device?: string;
  /** How long an answer waits to be fetched. A time would grow stale, and a trained model does not. */
  keptMs: number;
}

export const TRAINING: Lane = { name: 'training', keptMs: 7 * 24 * HOUR_MS };

export function deviceLane(device: string): Lane {
  return { name: `device-${device}`, device, keptMs: HOUR_MS };
}

/** Any such array in a job or its answer travels as bytes. */
export const binary = z.custom<Uint8Array>((value) => value instanceof Uint8Array, {
  error: 'expected bytes',
});

export interface JobKind<In, Out> {
  name: string;
  input: z.ZodType<In>;
  output: z.ZodType<Out>;
}

export interface JobContext {
  /** The digest of its content. */
  id: string;
  /** Aborted when the worker stops, or the job has passed to another. */
  signal: AbortSignal;
  onProgress: OnProgress;
  /** The worker's own URL, with its password. */
  queue: string;
  /** One piece of state, for whichever worker takes the job next. */
  stash: { get(): Promise<Uint8Array | undefined>; set(bytes: Uint8Array): Promise<void> };
}

export interface Handler {
  kind: JobKind<unknown, unknown>;
  run: (input: never, job: JobContext) => Promise<unknown>;
}

export function handler<In, Out>(
  kind: JobKind<In, Out>,
  run: (input: In, job: JobContext) => Promise<Out>,
): Handler {
  return { kind, run };
}

/** All that BullMQ holds of a job. The rest is in its parcel, whose checksum is the job's id. */
export const ticket = z.object({ protocol: z.int(), round: z.uuid(), label: z.string().max(1000) });

export const progressEvent = z.union([
  z.object({
    type: z.literal('progress'),
    stage: z.string(),
    done: z.number(),
    total: z.number(),
    detail: z.string().optional(),
  }),
  z.object({ type: z.enum(['note', 'warning']), message: z.string() }),
]);
