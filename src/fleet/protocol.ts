/** What submitters and workers agree on: the kinds of jobs, their errors, and the bytes of a payload. */
import { z } from 'zod';
import { DivergenceError, InputError, messageOf } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { check, described } from '../support/validate.js';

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
  savedState: { get(): Promise<Uint8Array | undefined>; set(bytes: Uint8Array): Promise<void> };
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

/** All that BullMQ holds of a job. The rest is in its payload, whose checksum is the job's id. */
export const jobData = z.object({ protocol: z.int(), round: z.uuid(), label: z.string().max(1000) });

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

/** Redis or the workers are absent, so no other job would fare better. */
export class FleetUnavailable extends InputError {}

/** A payload is gone, or is not what was sent. Sending it again may help. */
export class LostPayload extends Error {}

/** This worker is unlike the others of its device. It gives its job back, and ends. */
export class Unfit extends InputError {}

/** Those that another attempt would only repeat. The keys are part of the protocol. */
const FINAL = {
  fleet: FleetUnavailable,
  input: InputError,
  divergence: DivergenceError,
  parcel: LostPayload,
};

export type Tag = keyof typeof FINAL | 'other';

export function tagOf(error: unknown): Tag {
  return (Object.entries(FINAL).find(([, type]) => error instanceof type)?.[0] ?? 'other') as Tag;
}

export function errorOf(tag: Tag, message: string): Error {
  return new (tag === 'other' ? Error : FINAL[tag])(message);
}

export function toReason(error: unknown, worker: string): { reason: string; isFinal: boolean } {
  const tag = tagOf(error);
  return { reason: `[${tag} ${worker}] ${messageOf(error)}`, isFinal: tag !== 'other' };
}

export function fromReason(reason: string, label: string, attempts: number): Error {
  const [, tag, worker, message] = /^\[(\w+) (\S+)\] (.*)$/s.exec(reason) ?? [];
  if (tag && Object.hasOwn(FINAL, tag)) return errorOf(tag as Tag, `On the worker ${worker}: ${message}`);
  if (tag) return new Error(`${label} failed ${attempts} times, last on the worker ${worker}: ${message}`);
  if (!reason.includes('stalled')) return new Error(`${label} failed: ${reason}`);
  return new Error(
    `${label} was given up, since one worker after another died or lost Redis over it. It may need more memory than they have.`,
  );
}

const HEAD_BYTES = 4;
const POINTER = '$bytes';
/** Of one job or answer, before compression. */
export const MOST_MEGABYTES = 1024;

export function checkMessageSize(what: string, bytes: number, mostMegabytes = MOST_MEGABYTES): void {
  if (bytes <= mostMegabytes * MEGABYTE) return;
  const limit = mostMegabytes < MOST_MEGABYTES ? '--max-job-size' : 'the limit of the queue';
  throw new InputError(`${what} has ${Math.ceil(bytes / MEGABYTE)} MB, but ${limit} is ${mostMegabytes} MB.`);
}

/** Equal values give equal bytes, whatever the order of their keys, unless `keepsOrder`. */
export function encode(value: unknown, what: string, keepsOrder = false): Uint8Array {
  const places = new Map<Uint8Array, [number, number]>();
  let size = 0;
  function plain(part: unknown): unknown {
    if (part instanceof Uint8Array) {
      if (!places.has(part)) places.set(part, [(size += part.length) - part.length, part.length]);
      return { [POINTER]: places.get(part) };
    }
    if (Array.isArray(part)) return part.map(plain);
    if (typeof part !== 'object' || part === null) return part;
    const entries = Object.entries(part);
    if (!keepsOrder) entries.sort(([a], [b]) => (a < b ? -1 : 1));
    return Object.fromEntries(entries.map(([key, each]) => [key, plain(each)]));
  }
  const text = Buffer.from(JSON.stringify(plain(value)));
  checkMessageSize(what, HEAD_BYTES + text.length + size);
  const head = Buffer.alloc(HEAD_BYTES);
  head.writeUInt32LE(text.length);
  return Buffer.concat([head, text, ...places.keys()]);
}

function parse(bytes: Buffer): unknown {
  const end = HEAD_BYTES + bytes.readUInt32LE();
  return JSON.parse(bytes.toString('utf8', HEAD_BYTES, end), (_, part: unknown) => {
    const place = (part as Record<string, unknown> | null)?.[POINTER];
    if (!Array.isArray(place)) return part;
    const [start, length] = place as number[];
    if (
      ![start, length].every((count) => Number.isInteger(count) && count >= 0) ||
      end + start + length > bytes.length
    )
      throw new Error('an array lies outside it');
    return bytes.subarray(end + start, end + start + length);
  });
}

export function validated<T>(value: unknown, schema: z.ZodType<T>, what: string): T {
  const checked = check(schema, value);
  if (checked.mistakes) throw new InputError(`${what} is invalid${described(checked.mistakes[0])}`);
  return checked.value;
}

export function decode<T>(bytes: Uint8Array, schema: z.ZodType<T>, what: string): T {
  let value: unknown;
  try {
    value = parse(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
  } catch (error) {
    throw new InputError(`${what} is invalid: ${messageOf(error)}.`);
  }
  return validated(value, schema, what);
}
