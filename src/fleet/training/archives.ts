/** Unpacks a downloaded archive. Only plain files are made, only inside the folder, and only up to a size. */
import { closeSync, createReadStream, mkdirSync, openSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Parser } from 'tar';
import { openPromise } from 'yauzl';
import { formatBytes, MOST_IMAGES } from '../../data/limits.js';
import { throwIfAborted } from '../../support/call.js';
import { InputError, messageOf } from '../../support/errors.js';
import { causeOf } from '../../support/files.js';
import { quoted } from '../../support/text.js';
import { isPlainPath } from '../file-names.js';

const ZIP = /\.zip$/i;
const TAR = /\.(tar|tar\.gz|tgz)$/i;
const TAR_FILES = ['File', 'OldFile', 'ContiguousFile'];
/** In the upper half of a zip entry's attributes. */
const UNIX = { kind: 0o170000, link: 0o120000 };

export function isArchive(name: string): boolean {
  return ZIP.test(name) || TAR.test(name);
}

/** Takes the entries of an archive one after another. */
class Unpacking {
  private descriptor?: number;
  private bytes = 0;
  private entries = 0;

  constructor(
    private readonly folder: string,
    private readonly mostBytes: number,
  ) {}

  begin(entry: string, kind: 'file' | 'folder' | 'other'): void {
    this.close();
    const name = entry.replace(/^(\.(\/|$))+|\/$/g, '');
    if (kind === 'other') throw new Error(`its entry ${quoted(entry)} is a link or a special file`);
    if (++this.entries > MOST_IMAGES) throw new Error(`it has over ${MOST_IMAGES} entries`);
    if (kind === 'folder' && name === '') return;
    if (!isPlainPath(name)) throw new Error(`its entry ${quoted(entry)} leads outside its folder`);
    if (kind === 'folder') return;
    mkdirSync(dirname(join(this.folder, name)), { recursive: true });
    this.descriptor = openSync(join(this.folder, name), 'w');
  }

  write(chunk: Buffer): void {
    throwIfAborted();
    if ((this.bytes += chunk.length) > this.mostBytes)
      throw new Error(`it unpacks to over ${formatBytes(this.mostBytes)}, the worker's --max-download`);
    if (this.descriptor !== undefined) writeFileSync(this.descriptor, chunk);
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }
}

async function unpackTar(path: string, into: Unpacking): Promise<void> {
  let failure: Error | undefined;
  function attempt(action: () => void): void {
    try {
      if (!failure) action();
    } catch (error) {
      failure = error as Error;
    }
  }
  const parser = new Parser({
    strict: true,
    onReadEntry(entry) {
      const kind = TAR_FILES.includes(entry.type) ? 'file' : entry.type === 'Directory' ? 'folder' : 'other';
      attempt(() => into.begin(entry.path, kind));
      entry.on('data', (chunk) => attempt(() => into.write(chunk)));
    },
  });
  parser.on('error', (error: Error) => (failure ??= error));
  parser.on('ignoredEntry', (entry: { path: string }) => attempt(() => into.begin(entry.path, 'other')));
  // The parser inflates and hands on each chunk before it returns.
  for await (const chunk of createReadStream(path)) {
    parser.write(chunk as Buffer);
    if (failure) throw failure;
  }
  parser.end();
  if (failure) throw failure;
}

async function unpackZip(path: string, into: Unpacking): Promise<void> {
  const zip = await openPromise(path, { autoClose: false });
  try {
    for await (const entry of zip.eachEntry()) {
      const isLink = ((entry.externalFileAttributes >>> 16) & UNIX.kind) === UNIX.link;
      const kind = isLink ? 'other' : entry.fileName.endsWith('/') ? 'folder' : 'file';
      into.begin(entry.fileName, kind);
      if (kind === 'file')
        for await (const chunk of await zip.openReadStreamPromise(entry)) into.write(chunk as Buffer);
    }
  } finally {
    zip.close();
  }
}

/** `name` is that of its file on the server, and tells its kind. */
export async function unpack(path: string, name: string, folder: string, mostBytes: number): Promise<void> {
  const into = new Unpacking(folder, mostBytes);
  try {
    await (ZIP.test(name) ? unpackZip : unpackTar)(path, into);
  } catch (error) {
    throwIfAborted();
    const cause = (error as NodeJS.ErrnoException).syscall ? causeOf(error) : messageOf(error);
    throw new InputError(`The archive ${name} cannot be unpacked: ${cause}.`);
  } finally {
    into.close();
  }
}
