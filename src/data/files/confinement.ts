/** Keeps the readers of data inside given folders, wherever the links and lists in a data set lead. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { ifPossible, InputError } from '../../support/errors.js';
import { isInside } from '../../support/files.js';

export class OutsideError extends InputError {}

const allowed = new AsyncLocalStorage<string[]>();

/** A missing file counts as lying in the nearest folder that exists, so a refusal does not tell what exists. */
function realPlace(path: string): string {
  for (let each = path; ; each = dirname(each)) {
    const real = ifPossible(() => realpathSync.native(each));
    if (real !== undefined || each === dirname(each)) return real ?? each;
  }
}

/** Within `work`, data can be read only from `folders`. */
export function confinedTo<T>(folders: string[], work: () => T): T {
  const real = folders.flatMap((folder) => ifPossible(() => realpathSync.native(folder)) ?? []);
  return allowed.run(real, work);
}

export function isAllowed(path: string): boolean {
  const folders = allowed.getStore();
  if (!folders) return true;
  const real = realPlace(path);
  return folders.some((folder) => isInside(folder, real));
}

/** Gives `path` back, unless it leads out of the allowed folders. */
export function checkAllowed(path: string): string {
  if (isAllowed(path)) return path;
  throw new OutsideError(
    `${path} leads outside the folders that this worker may read for it: ${allowed.getStore()!.join(', ')}.`,
  );
}
