/** The folder of decoded data sets: who may write an entry, and which entries go to make room. */
import * as fs from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { cacheFolder } from '../../support/cache-folder.js';
import { ifPossible, InputError } from '../../support/errors.js';
import { causeOf } from '../../support/files.js';
import { lock } from '../../support/lock.js';
import { sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { formatBytes } from '../limits.js';

const KEPT_GB = 20;
const KEPT_MS = 30 * 24 * 3600 * 1000;
/** Left free on the disk, for the run's own files. */
const SPARE_BYTES = 250e6;
const POLL_MS = 500;
const CLAIMED = 'The decoded data';
/** Only such files are ever removed, whatever else TRIMTAB_CACHE_DIR holds. */
const ENTRY = /^[0-9a-f]{16}\.(pixels|unreadable\.txt)$/;
const PARTIAL = /^[0-9a-f]{16}\.pixels\.partial$/;

/** The cache cannot take the data. The message is the cause. */
export class CacheError extends Error {
  override name = 'CacheError';
}

export function dataCacheFolder(): string {
  return join(cacheFolder(), 'data');
}

/** For its owner alone, since it holds the user's images. */
export function makeDataCacheFolder(): void {
  fs.mkdirSync(dataCacheFolder(), { recursive: true, mode: 0o700 });
}

export function onDisk<T>(action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw new CacheError(causeOf(error), { cause: error });
  }
}

export function setting(variable: string, usual: number): number {
  const text = process.env[variable]?.trim();
  if (!text) return usual;
  if (/^\d+(\.\d+)?$/.test(text)) return Number(text);
  throw new InputError(`${variable} must be a plain number such as ${usual}, but is "${text}".`);
}

/** Gives the function that releases `entry`, or nothing while another process has it. */
async function tryClaim(entry: string): Promise<(() => void) | undefined> {
  try {
    return await lock(entry, CLAIMED);
  } catch (error) {
    if (error instanceof InputError && error.message.includes(CLAIMED)) return undefined;
    throw new CacheError(causeOf(error).replace(/^.*: |\.$/g, ''), { cause: error });
  }
}

export async function claim(entry: string, onProgress: OnProgress): Promise<() => void> {
  onDisk(makeDataCacheFolder);
  for (;;) {
    const release = await tryClaim(entry);
    if (release) return release;
    onProgress({
      type: 'progress',
      stage: 'Waiting for another process to decode the data',
      done: 0,
      total: 1,
    });
    await setTimeout(POLL_MS);
  }
}

function pathsLike(pattern: RegExp): string[] {
  const names = ifPossible(() => fs.readdirSync(dataCacheFolder())) ?? [];
  return names.filter((name) => pattern.test(name)).map((name) => join(dataCacheFolder(), name));
}

/** The files of data sets other than that of `own`, least recently used first. */
function othersThan(own: string): { path: string; size: number; mtimeMs: number }[] {
  const stemOf = (path: string): string => basename(path).split('.')[0];
  return pathsLike(ENTRY)
    .filter((path) => stemOf(path) !== stemOf(own))
    .flatMap((path) => ifPossible(() => ({ path, ...fs.statSync(path) })) ?? [])
    .sort((a, b) => a.mtimeMs - b.mtimeMs);
}

/** Removes what killed processes left, and entries that are old or over the allowance. Readers keep theirs open. */
export async function sweep(own: string): Promise<void> {
  for (const partial of pathsLike(PARTIAL).filter((path) => path !== `${own}.partial`)) {
    const release = await tryClaim(partial.replace(/\.partial$/, '')).catch(() => undefined);
    if (release) ifPossible(() => fs.rmSync(partial));
    release?.();
  }
  const others = othersThan(own);
  const allowed = 1e9 * setting('TRIMTAB_DATA_CACHE_GB', KEPT_GB);
  let total = sum(others.map(({ size }) => size)) + (ifPossible(() => fs.statSync(own).size) ?? 0);
  for (const { path, size, mtimeMs } of others) {
    if (total <= allowed && Date.now() - mtimeMs < KEPT_MS) break;
    ifPossible(() => fs.rmSync(path));
    total -= size;
  }
}

/** Sees that `bytes` more can be written. Other entries go for it, but only if that is enough. */
export function makeRoom(own: string, bytes: number): void {
  const disk = ifPossible(() => fs.statfsSync(dataCacheFolder()));
  // Some network file systems report no size at all.
  if (!disk?.blocks) return;
  const free = disk.bavail * disk.bsize;
  let missing = bytes + SPARE_BYTES - free;
  if (missing <= 0) return;
  const others = othersThan(own);
  if (sum(others.map(({ size }) => size)) < missing)
    throw new CacheError(`its disk has only ${formatBytes(free)} free`);
  for (const { path, size } of others) {
    if (missing > 0) ifPossible(() => fs.rmSync(path));
    missing -= size;
  }
}
