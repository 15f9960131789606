/** What the server and the page say to each other. This file runs in browsers too. */
import type { ProgressEvent } from '../../support/progress.js';
import type { Call } from '../calls.js';
import type { Runnable } from '../runnable.js';

/** Server-sent events. `serial` numbers the calls, so that a late answer is not taken for a newer one. */
export type PageEvent =
  | { type: 'call'; serial: number; call: Call }
  /** The page ends its worker. The next call starts a new one. */
  | { type: 'stop' }
  | { type: 'show'; event: ProgressEvent }
  | { type: 'end'; failure?: string };

/** What the page fetches for a call: bytes, or the file of a model's external data. */
export type Attachment = Uint8Array | { folder: string; file: string };

interface Link {
  $url: string;
  isFloat: boolean;
}

function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** Makes a call's arguments fit for JSON. `attach` returns the URL of what does not. */
export function detach(value: unknown, attach: (attachment: Attachment) => string, key?: string): unknown {
  if (!isObject(value)) return value;
  if (ArrayBuffer.isView(value)) {
    const bytes = new Uint8Array(value.buffer, value.byteOffset, value.byteLength);
    return { $url: attach(bytes), isFloat: value instanceof Float32Array } satisfies Link;
  }
  if (Array.isArray(value)) return value.map((item) => detach(item, attach));
  if (key === 'externalData' && 'files' in value) {
    const { folder, files } = value as NonNullable<Runnable['externalData']>;
    return { urls: files.map((file) => attach({ folder, file })), files } satisfies ServedData;
  }
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, detach(item, attach, name)]));
}

/** A model's external data as the page gets it, without the paths of the server's machine. */
export interface ServedData {
  files: string[];
  urls: string[];
}

/** The inverse of `detach`. */
export async function reattach(
  value: unknown,
  download: (url: string) => Promise<ArrayBuffer>,
): Promise<unknown> {
  if (!isObject(value)) return value;
  if (Array.isArray(value)) return Promise.all(value.map((item) => reattach(item, download)));
  if ('$url' in value) {
    const { $url, isFloat } = value as Link;
    return new (isFloat ? Float32Array : Uint8Array)(await download($url));
  }
  const items = (await reattach(Object.values(value), download)) as unknown[];
  return Object.fromEntries(Object.keys(value).map((name, index) => [name, items[index]]));
}

/** A replacer for the JSON of answers. Floats go as their bits, since JSON has no NaN or infinity. */
export function floatsAsBits(_: string, value: unknown): unknown {
  return value instanceof Float32Array
    ? [...new Uint32Array(value.buffer, value.byteOffset, value.length)]
    : value;
}

const ATTEMPTS = 5;
const RETRY_MS = 1000;

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** A request that fails on a weak network, or while the page is being left, is no fault of a model. */
export async function persistently<T>(request: () => Promise<T>): Promise<T> {
  for (let attempt = 1; attempt < ATTEMPTS; attempt++) {
    try {
      return await request();
    } catch {
      await sleep(RETRY_MS);
    }
  }
  return request();
}
