/** The commands that messages give for what a table lacks. */
import { basename, join } from 'node:path';
import { packagePath } from '../support/files.js';
import { isSameFile } from '../support/overwrite.js';
import { commandLine } from '../support/text.js';
import type { Table } from './table.js';

function isShipped(path: string): boolean {
  return isSameFile(path, join(packagePath('latency-tables'), basename(path)));
}

export function modelFlags(models: string[], shapes: string[] = []): string {
  return commandLine([
    ...models.flatMap((model) => ['--model', model]),
    ...shapes.flatMap((shape) => ['--shape', shape]),
  ]);
}

/** Ends a sentence such as "To add them, ". A table that ships is of a machine that no user has, and is never extended. */
export function profilingAdvice(
  flags: string,
  path: string,
  { profile: { name } }: Pick<Table, 'profile'>,
): string {
  return isShipped(path)
    ? `make a table of your own device: profile-device ${flags} --profile ${name} --out my-${name}.json`
    : `run on its device: profile-device ${flags} --out ${commandLine([path])}`;
}
