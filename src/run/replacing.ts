/**
 * A run with `--force` leaves the old one alone until its own input has proved good, which can take minutes. If it is
 * killed meanwhile, a mark in the folder keeps `--resume` from taking the old run for the new.
 */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { InputError } from '../support/errors.js';
import { writeAtomic } from '../support/write.js';
import type { Config } from '../options/config.js';

const MARK = '.replacing';

function textOf(options: Config): string {
  return JSON.stringify(options, Object.keys(options).sort());
}

export function markReplacing(out: string, options: Config): void {
  writeAtomic(join(out, MARK), textOf(options));
}

export function unmarkReplacing(out: string): void {
  rmSync(join(out, MARK), { force: true });
}

/** Whether a killed run of these options was to replace the one in `out`. Other options could mean either run. */
export function wasReplacing(out: string, options: Config): boolean {
  const path = join(out, MARK);
  if (!existsSync(path)) return false;
  if (readFileSync(path, 'utf8') === textOf(options)) return true;
  throw new InputError(
    `A run that was to replace the one in ${out} was killed before it began. ` +
      `Repeat its command to start it, or delete ${path} to resume the earlier run.`,
  );
}
