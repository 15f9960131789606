import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { causeOf } from './files.js';

const UNFINISHED = /^\..+\.trimtab-[0-9a-f]{8}\.tmp$/;
/** On Windows, a virus scanner or an indexer holds a new file for a moment. */
const BUSY = ['EPERM', 'EACCES', 'EBUSY'];
const WINDOWS_TRIES = 20;
const PAUSE_MS = 50;

/** Every file and folder is moved by this. */
export function rename(from: string, to: string): void {
  const most = process.platform === 'win32' ? WINDOWS_TRIES : 1;
  for (let tried = 1; ; tried++) {
    try {
      return fs.renameSync(from, to);
    } catch (error) {
      if (tried === most || !BUSY.includes((error as NodeJS.ErrnoException).code!)) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PAUSE_MS);
    }
  }
}

function replace(path: string, content: string | Uint8Array): void {
  const before = fs.statSync(path, { throwIfNoEntry: false });
  // A device or a pipe, such as /dev/stdout, cannot be replaced.
  if (before && !before.isFile()) return fs.writeFileSync(path, content);
  const target = before ? fs.realpathSync(path) : path;
  const name = `.${basename(target).slice(0, 50)}.trimtab-${randomBytes(4).toString('hex')}.tmp`;
  const draft = join(dirname(target), name);
  fs.mkdirSync(dirname(target), { recursive: true });
  try {
    fs.writeFileSync(draft, content, { flag: 'wx', flush: true });
    if (before) fs.chmodSync(draft, before.mode);
    rename(draft, target);
  } catch (error) {
    fs.rmSync(draft, { force: true });
    throw error;
  }
}

/**
 * Replaces a file whole or not at all. It does without the `atomically` package, which takes the short write of a
 * disk that fills up for a whole one.
 */
export function writeAtomic(path: string, content: string | Uint8Array): void {
  try {
    replace(path, content);
  } catch (error) {
    throw new Error(`Cannot write ${path}: ${causeOf(error)}.`, { cause: error });
  }
}

export function writeJson(path: string, value: unknown): void {
  writeAtomic(path, `${JSON.stringify(value, null, 2)}\n`);
}

/** Clears away what killed writers left in a folder, whose lock the caller holds. */
export function removeUnfinished(folder: string): void {
  for (const name of fs.readdirSync(folder))
    if (UNFINISHED.test(name)) fs.rmSync(join(folder, name), { force: true });
}
