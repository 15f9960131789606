/** Downloads one file. It goes on from what an earlier try left, and takes its name only once it is whole and checked. */
import { createHash } from 'node:crypto';
import { createReadStream, existsSync, mkdirSync, rmSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { untilAborted } from '../support/call.js';
import { sha256Of } from '../support/digest.js';
import { InputError } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import type { OnProgress } from '../support/progress.js';
import { rename } from '../support/write.js';
import { shown, Unreachable, withConnection, type Connection } from './request.js';

export interface RemoteFile {
  url: URL;
  bytes?: number;
  /** A `git` hash is the SHA-1 of a blob, which is what the hub has of its small files. */
  hash?: { kind: 'sha256' | 'git'; value: string };
  /** An ETag or a date, by which a server that gives no hash tells the versions of a file apart. */
  version?: string;
}

/** Tries in a row that bring no new byte. */
const TRIES = 3;
const PAUSE_MS = 250;
const AS_STORED = { 'accept-encoding': 'identity' };

function versionOf({ headers }: Response): string | undefined {
  const tag = headers.get('etag');
  return (tag?.startsWith('W/') ? null : tag) ?? headers.get('last-modified') ?? undefined;
}

/** Where in the file the body starts, and the size of the whole file if the answer tells it. */
function extentOf({ status, headers }: Response): { start: number; bytes?: number } {
  const [, start, whole] = /(\d+)-\d+\/(\d+|\*)/.exec(headers.get('content-range') ?? '') ?? [];
  if (status === 206) return { start: Number(start), bytes: Number(whole) || undefined };
  const isEncoded = (headers.get('content-encoding') ?? 'identity') !== 'identity';
  return { start: 0, bytes: (!isEncoded && Number(headers.get('content-length'))) || undefined };
}

/** Asks for the first byte, since a signed URL may not answer HEAD. */
export async function describeUrl(connection: Connection, url: URL): Promise<RemoteFile> {
  const response = await connection.get(url, { ...AS_STORED, range: 'bytes=0-0' });
  return { url, bytes: extentOf(response).bytes, version: versionOf(response) };
}

/** Changes when the content does. */
export function identityOf({ bytes, hash, version }: RemoteFile): string {
  return sha256Of(JSON.stringify(hash ?? [bytes, version])).slice(0, 16);
}

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

async function append(
  file: RemoteFile,
  partial: string,
  stage: string,
  onProgress: OnProgress,
): Promise<void> {
  // Without a hash or a version, nothing would show that two parts are of one file.
  const held = (file.hash ?? file.version) ? sizeOf(partial) : 0;
  if (held > 0 && held === file.bytes) return;
  const from = held < (file.bytes ?? 0) ? held : 0;
  await withConnection(async (connection) => {
    const response = await connection.get(file.url, {
      ...AS_STORED,
      ...(from && { range: `bytes=${from}-` }),
    });
    const { start, bytes = file.bytes } = extentOf(response);
    if (!file.hash && file.version && file.version !== versionOf(response))
      throw new InputError(`${shown(file.url)} changed during the download. Run the command again.`);
    if (start !== 0 && start !== from) throw new Unreachable('it sends another part than was asked for');
    const reader = response.body?.getReader() as ReadableStreamDefaultReader<Uint8Array> | undefined;
    const output = await open(partial, start > 0 ? 'a' : 'w');
    try {
      const [total, isLarge] = [Math.ceil((bytes ?? 0) / MEGABYTE), (bytes ?? Infinity) >= MEGABYTE];
      let [done, told] = [start, -1];
      // What is longer than it should be fails the check, and need not fill the disk first.
      while (reader && done <= (file.bytes ?? Infinity)) {
        const { value } = await connection.wait(() => reader.read());
        if (!value) break;
        await output.writeFile(value);
        done += value.length;
        const megabytes = done === bytes ? total : Math.floor(done / MEGABYTE);
        if (!isLarge || megabytes === told) continue;
        const detail = bytes ? `${megabytes} of ${total} MB` : `${megabytes} MB`;
        onProgress({ type: 'progress', stage, done: (told = megabytes), total: total || told + 1, detail });
      }
      if (done < (bytes ?? 0)) throw new Unreachable('the connection ended early');
      await output.sync();
    } finally {
      await output.close();
    }
  });
}

/** What is wrong with a file that has arrived, if anything. */
async function faultOf({ bytes, hash }: RemoteFile, path: string): Promise<string | undefined> {
  const size = sizeOf(path);
  if (bytes !== undefined && size !== bytes) return `it should have ${bytes} bytes, but has ${size}`;
  if (!hash) return undefined;
  const digest = hash.kind === 'git' ? createHash('sha1').update(`blob ${size}\0`) : createHash('sha256');
  for await (const chunk of createReadStream(path)) digest.update(chunk as Buffer);
  const found = digest.digest('hex');
  return found === hash.value ? undefined : `its hash should be ${hash.value}, but is ${found}`;
}

/** The caller keeps other processes away from `path`. A file that is already there and sound is left as it is. */
export async function download(file: RemoteFile, path: string, onProgress: OnProgress): Promise<void> {
  if (existsSync(path) && !(await faultOf(file, path))) return;
  const partial = `${path}.${identityOf(file)}.partial`;
  const [stage, wasBegun] = [`Downloading ${basename(file.url.pathname)}`, existsSync(partial)];
  mkdirSync(dirname(path), { recursive: true });
  for (let [tried, most] = [1, sizeOf(partial)]; ; tried++) {
    try {
      await append(file, partial, stage, onProgress);
      break;
    } catch (error) {
      if (sizeOf(partial) > most) [tried, most] = [0, sizeOf(partial)];
      if (!(error instanceof Unreachable) || tried === TRIES) throw error;
      await untilAborted(() => setTimeout(tried * PAUSE_MS));
    }
  }
  const fault = await faultOf(file, partial);
  if (!fault) return rename(partial, path);
  rmSync(partial);
  // The fault may lie in the part that a crash left behind.
  if (wasBegun) return download(file, path, onProgress);
  throw new InputError(
    `${shown(file.url)} did not arrive as it should: ${fault}. It was discarded; try again.`,
  );
}
