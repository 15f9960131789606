import {
  accessSync,
  closeSync,
  constants,
  existsSync,
  mkdirSync,
  openSync,
  readFileSync,
  readSync,
  rmdirSync,
  statSync,
} from 'node:fs';
import { dirname, isAbsolute, relative, resolve, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ifPossible, InputError, messageOf } from './errors.js';
import { decodeText, firstLineNotUtf8 } from './text.js';

export const MEGABYTE = 2 ** 20;
/** Hundreds of times the largest table that ships. */
const MOST_TEXT_BYTES = 64 * MEGABYTE;
/** What Node.js reads at once. */
const MOST_BYTES = 2048 * MEGABYTE;

/** A path inside the installed package. Source and compiled files lie at the same depth. */
export function packagePath(path: string): string {
  return fileURLToPath(new URL(`../../${path}`, import.meta.url));
}

const CAUSES: Record<string, string> = {
  ENOENT: 'it does not exist',
  EISDIR: 'it is a folder, not a file',
  ENOTDIR: 'part of its path is a file, not a folder',
  EEXIST: 'a file of that name is in the way',
  EACCES: 'permission is denied',
  EROFS: 'the file system is read-only',
  ENOSPC: 'the disk is full',
};

export function causeOf(error: unknown): string {
  return CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
}

export function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/** By the paths alone: the caller resolves links. A folder is inside itself. */
export function isInside(folder: string, path: string): boolean {
  const route = relative(folder, path);
  return route.split(sep)[0] !== '..' && !isAbsolute(route);
}

/** A pipe has no size to ask for, and may never end. Undefined once it has given more than `mostBytes`. */
function readPipe(path: string, mostBytes: number): Buffer | undefined {
  const descriptor = openSync(path, 'r');
  try {
    const [buffer, chunks] = [Buffer.alloc(MEGABYTE), [] as Buffer[]];
    for (let total = 0; total <= mostBytes;) {
      const count = readSync(descriptor, buffer);
      if (count === 0) return Buffer.concat(chunks);
      chunks.push(Buffer.from(buffer.subarray(0, count)));
      total += count;
    }
    return undefined;
  } finally {
    closeSync(descriptor);
  }
}

/** Reads a file that the user named; `what` is its role, for the error message. */
export function readBytes(path: string, what: string, mostBytes = MOST_BYTES): Buffer {
  try {
    const stats = statSync(path);
    if (stats.isCharacterDevice() || stats.isBlockDevice()) throw new Error('it is a device, not a file');
    const bytes = stats.isFIFO() ? readPipe(path, mostBytes) : stats.size <= mostBytes && readFileSync(path);
    if (bytes) return bytes;
    throw new Error(`it is larger than the limit of ${mostBytes / MEGABYTE} MB`);
  } catch (error) {
    throw new InputError(`Cannot read the ${what} ${path}: ${causeOf(error)}.`);
  }
}

export function checkNotLfsPointer(bytes: Uint8Array, path: string): void {
  if (!Buffer.from(bytes.subarray(0, 64)).includes('version https://git-lfs')) return;
  throw new InputError(`${path} is a Git LFS pointer, not the file itself. Run "git lfs pull".`);
}

/** Reads UTF-8, or UTF-16 as Windows editors and PowerShell save it, with or without a byte-order mark. */
export function readText(path: string, what: string, mostBytes = MOST_TEXT_BYTES): string {
  const bytes = readBytes(path, what, mostBytes);
  checkNotLfsPointer(bytes, path);
  const text = decodeText(bytes);
  if (text !== undefined) return text;
  const line = firstLineNotUtf8(bytes);
  throw new InputError(
    `The ${what} ${path} is not UTF-8 or UTF-16 text${line ? ` (line ${line})` : ''}. Save it as UTF-8.`,
  );
}

function cannotWrite(folder: string, cause: string): InputError {
  return new InputError(`Cannot write to the folder ${folder}: ${cause}.`);
}

/** Makes a bad output path fail before the work rather than after it. Nothing is created. */
export function checkWritable(folder: string): void {
  let nearest = resolve(folder);
  while (!existsSync(nearest) && nearest !== dirname(nearest)) nearest = dirname(nearest);
  if (!isFolder(nearest)) throw cannotWrite(folder, `${nearest} is not a folder`);
  try {
    accessSync(nearest, constants.W_OK);
  } catch (error) {
    throw cannotWrite(folder, causeOf(error));
  }
}

export function makeFolder(folder: string): void {
  checkWritable(folder);
  try {
    mkdirSync(folder, { recursive: true });
  } catch (error) {
    throw cannotWrite(folder, causeOf(error));
  }
}

/** Removes the folders from `folder` up to `top` that are empty. */
export function removeEmpty(folder: string, top: string): void {
  ifPossible(() => {
    for (let each = folder; each.length >= top.length; each = dirname(each)) rmdirSync(each);
  });
}
