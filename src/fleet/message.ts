/** A job or an answer as bytes: the length of a JSON text, that text, and the arrays that it points to. */
import type { z } from 'zod';
import { InputError, messageOf } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { check, described } from '../support/validate.js';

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
