import { accessSync, constants, existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { InputError, messageOf } from './errors.js';

/** A path inside the installed package. Source and compiled files lie at the same depth. */
export function packagePath(relative: string): string {
  return fileURLToPath(new URL(`../../${relative}`, import.meta.url));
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

/** Reads a file that the user named; `what` is its role, for the error message. */
export function readBytes(path: string, what: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new InputError(`Cannot read the ${what} ${path}: ${causeOf(error)}.`);
  }
}

export function checkNotLfsPointer(bytes: Uint8Array, path: string): void {
  if (!Buffer.from(bytes.subarray(0, 64)).includes('version https://git-lfs')) return;
  throw new InputError(`${path} is a Git LFS pointer, not the file itself. Run "git lfs pull".`);
}

/** Reads UTF-8, or UTF-16 with a byte-order mark, as Windows editors and PowerShell save it. */
export function readText(path: string, what: string): string {
  const bytes = readBytes(path, what);
  checkNotLfsPointer(bytes, path);
  const mark = bytes.subarray(0, 2).toString('hex');
  const encoding = mark === 'fffe' ? 'utf-16le' : mark === 'feff' ? 'utf-16be' : 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (!text.includes('\0')) return text;
  } catch {
    // Reported below, together with binary files.
  }
  throw new InputError(`The ${what} ${path} is not UTF-8 or UTF-16 text. Save it as UTF-8.`);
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
