/** Errors across the queue, where only a line of text travels. */
import { DivergenceError, InputError, messageOf } from '../support/errors.js';

/** Redis or the workers are absent, so no other job would fare better. */
export class FleetUnavailable extends InputError {}

/** A parcel is gone, or is not what was sent. Sending it again may help. */
export class LostParcel extends Error {}

/** This worker is unlike the others of its device. It gives its job back, and ends. */
export class Unfit extends InputError {}

/** Those that another attempt would only repeat. */
const FINAL = { fleet: FleetUnavailable, input: InputError, divergence: DivergenceError, parcel: LostParcel };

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
