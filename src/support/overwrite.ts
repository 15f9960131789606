/** The guard that keeps a command's outputs off its inputs. Files are told apart by identity, not by name. */
import { realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { ifPossible, InputError } from './errors.js';

/** With its links resolved, as far as it exists. */
function realPathOf(path: string): string {
  const real = ifPossible(() => realpathSync.native(path));
  if (real !== undefined) return real;
  return dirname(path) === path ? resolve(path) : join(realPathOf(dirname(path)), basename(path));
}

/** What does not exist yet is known by its path, and so is a file on a drive that numbers none. */
function identityOf(path: string): string {
  const stats = ifPossible(() => statSync(path, { bigint: true }));
  return stats?.ino ? `${stats.dev} ${stats.ino}` : realPathOf(path);
}

/** Through links of either kind, mounts, and a file system that ignores case. */
export function isSameFile(a: string, b: string): boolean {
  return identityOf(a) === identityOf(b);
}

/** Whether `path` is `place`, or lies somewhere in it. */
export function isWithin(place: string, path: string): boolean {
  const identity = identityOf(place);
  for (let each = realPathOf(path); ; each = dirname(each)) {
    if (identityOf(each) === identity) return true;
    if (dirname(each) === each) return false;
  }
}

/** Throws if writing or removing one of the `outputs`, which may be folders, would lose one of the `inputs`. */
export function checkSpared(outputs: string[], inputs: string[], refusal: (input: string) => string): void {
  const victim = inputs.find((input) => outputs.some((output) => isWithin(output, input)));
  if (victim !== undefined) throw new InputError(refusal(victim));
}
