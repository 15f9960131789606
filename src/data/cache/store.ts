/** Decodes a data set into memory while it is small and quick, and otherwise into a cache on disk that later runs reuse. */
import { createHash } from 'node:crypto';
import { realpathSync, statSync } from 'node:fs';
import { totalmem } from 'node:os';
import { join, relative, resolve } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { sha256Of } from '../../support/digest.js';
import { ifPossible, InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { checkAllowed } from '../files/confinement.js';
import { formatBytes } from '../limits.js';
import { Packer, picturesOf } from '../pixels/pictures.js';
import type { Picture } from '../pixels/resize.js';
import { EntryWriter, openEntry, type Stored } from './file.js';
import { CacheError, claim, dataCacheFolder, makeRoom, setting, sweep } from './folder.js';

export interface Sink {
  /** Says that the pictures will take at least `bytes` in all, so that a lack of room shows early. */
  expect(bytes: number): Promise<void>;
  add(picture: Picture): Promise<void>;
}

export interface Job<Facts> {
  /** The file or folder that messages name. */
  source: string;
  /** Every file that the result depends on. */
  files: readonly string[];
  /** Everything else that it depends on, as JSON. Each variant has an entry of its own. */
  variant: unknown;
  /** May be stopped by an error from the sink, and run again. `Facts` must survive a structured clone. */
  decode(sink: Sink): Promise<Facts>;
  /** Whether facts from the cache still hold, in ways that the files' sizes and times do not show. */
  confirm?(facts: Facts): Promise<boolean>;
}

/** Raise it whenever any format would decode the same files to other pixels or facts. */
const DECODING_VERSION = 2;
const MEMORY_MB = 256;
/** A file takes about a millisecond to decode, so this many are worth caching however small they are. */
const MANY_FILES = 5000;
/** For when the cache fails. */
const MOST_MEMORY_BYTES = 4e9;
const CHECK_ROOM_EVERY_BYTES = 2 ** 25;
const FILES_BETWEEN_PAUSES = 20_000;

/** Stops a decoding that another process has finished in the meantime. */
class AlreadyDecoded<Facts> extends Error {
  constructor(readonly stored: Stored<Facts>) {
    super('already decoded');
  }
}

/** The path, without an extension, of what the cache holds for a job. */
export function cacheStem({ source, variant }: Pick<Job<unknown>, 'source' | 'variant'>): string {
  const identity = JSON.stringify([ifPossible(() => realpathSync(source)) ?? resolve(source), variant]);
  return join(dataCacheFolder(), sha256Of(identity).slice(0, 16));
}

/** The time of the last change of status shows even an edit that keeps the size and restores the date. */
async function fingerprintOf({ source, files }: Job<unknown>, onProgress: OnProgress): Promise<string> {
  const hash = createHash('sha256').update(`${DECODING_VERSION}`);
  for (const [index, path] of files.entries()) {
    checkAllowed(path);
    const stats = ifPossible(() => statSync(path));
    hash.update(`\0${relative(source, path)}\0${stats?.size} ${stats?.mtimeMs} ${stats?.ctimeMs}`);
    const done = index + 1;
    if (files.length > FILES_BETWEEN_PAUSES && (done % FILES_BETWEEN_PAUSES === 0 || done === files.length)) {
      onProgress({ type: 'progress', stage: 'Checking files', done, total: files.length });
      await setImmediate();
    }
  }
  return hash.digest('hex');
}

/** `grow` is asked when more than `allowed` bytes are needed. It gives the new allowance, or throws. */
function sinkInto(packer: Packer, allowed: number, grow: (bytes: number) => Promise<number>): Sink {
  return {
    async expect(bytes) {
      if (bytes > allowed) allowed = await grow(bytes);
    },
    async add(picture) {
      const bytes = packer.bytes + picture.pixels.length;
      if (bytes > allowed) allowed = await grow(bytes);
      packer.add(picture);
    },
  };
}

function inMemory<Facts>(packer: Packer, facts: Facts): Stored<Facts> {
  return { pictures: picturesOf(packer.runs, packer.read.bind(packer)), facts };
}

/** Without the cache, as much is held in memory as seems safe. */
async function decodeWithoutCache<Facts>(
  job: Job<Facts>,
  needed: number,
  { message: cause }: CacheError,
  onProgress: OnProgress,
): Promise<Stored<Facts>> {
  const most = Math.min(MOST_MEMORY_BYTES, Math.min(totalmem(), process.constrainedMemory() || Infinity) / 2);
  const fault = `cannot be cached in ${dataCacheFolder()}: ${cause}`;
  const refuse = (bytes: number): never => {
    throw new InputError(
      `The images of ${job.source} take at least ${formatBytes(bytes)} decoded, which is too much for memory, and ` +
        `they ${fault}. Set TRIMTAB_CACHE_DIR to a folder with room, or use fewer or smaller images.`,
    );
  };
  if (needed > most) refuse(needed);
  onProgress({
    type: 'warning',
    message: `The decoded images ${fault}. They are held in memory; TRIMTAB_CACHE_DIR names another folder.`,
  });
  const packer = new Packer();
  const facts = await job.decode(sinkInto(packer, most, refuse));
  packer.flush();
  return inMemory(packer, facts);
}

export async function decodeOnce<Facts>(job: Job<Facts>, onProgress: OnProgress): Promise<Stored<Facts>> {
  const entry = `${cacheStem(job)}.pixels`;
  const memoryBytes = 1e6 * setting('TRIMTAB_DATA_MEMORY_MB', job.files.length < MANY_FILES ? MEMORY_MB : 0);
  const fingerprint = await fingerprintOf(job, onProgress);

  async function reuse(): Promise<Stored<Facts> | undefined> {
    const stored = openEntry<Facts>(entry, fingerprint);
    if (!stored || (await job.confirm?.(stored.facts)) === false) return undefined;
    onProgress({ type: 'note', message: `The decoded images are reused from ${entry}` });
    await sweep(entry);
    return stored;
  }

  const reused = await reuse();
  if (reused) return reused;

  const packer = new Packer();
  const held: { writer?: EntryWriter; release?: () => void } = {};
  let needed = 0;

  async function spill(): Promise<EntryWriter> {
    held.release = await claim(entry, onProgress);
    const stored = await reuse();
    if (stored) throw new AlreadyDecoded(stored);
    await sweep(entry);
    return new EntryWriter(entry);
  }

  async function grow(bytes: number): Promise<number> {
    needed = bytes;
    const isFirst = !held.writer;
    const file = (held.writer ??= await spill());
    makeRoom(entry, bytes - file.written);
    if (isFirst) {
      onProgress({ type: 'note', message: `The images are decoded to ${entry}, and read from there` });
      packer.divert((slab) => file.write(slab));
    }
    return bytes + CHECK_ROOM_EVERY_BYTES;
  }

  let failure: CacheError;
  try {
    const facts = await job.decode(sinkInto(packer, memoryBytes, grow));
    packer.flush();
    if (!held.writer) return inMemory(packer, facts);
    const stored = held.writer.finish({ fingerprint, runs: packer.runs, facts });
    await sweep(entry);
    return stored;
  } catch (error) {
    if (error instanceof AlreadyDecoded) return error.stored as Stored<Facts>;
    if (!(error instanceof CacheError)) throw error;
    failure = error;
  } finally {
    held.writer?.abandon();
    held.release?.();
  }
  return decodeWithoutCache(job, needed, failure, onProgress);
}
