/** The tables that ship, and the commands that messages give for what a table lacks. */
import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { InputError } from '../support/errors.js';
import { packagePath } from '../support/files.js';
import { isSameFile } from '../support/overwrite.js';
import { commandLine } from '../support/text.js';
import type { Table } from './table.js';

export function isShipped(path: string): boolean {
  return isSameFile(path, join(packagePath('latency-tables'), basename(path)));
}

/** The path of the table that ships for a space, such as `common`. */
export function shippedTable(space: string, profile = 'cpu'): string {
  const names = readdirSync(packagePath('latency-tables')).flatMap(
    (file) => /^(.+)\.json$/.exec(file)?.[1] ?? [],
  );
  const name = [space, `${profile}-${space}`].find((each) => names.includes(each));
  if (name) return join(packagePath('latency-tables'), `${name}.json`);
  throw new InputError(
    `There is no file ${space}, and no such table ships for ${profile}. Those that ship are ${names.join(', ')}.`,
  );
}

export function modelFlags(models: string[], shapes: string[] = []): string {
  return commandLine([
    ...models.flatMap((model) => ['--model', model]),
    ...shapes.flatMap((shape) => ['--shape', shape]),
  ]);
}

export function transferAdvice(path: string, { profile: { name } }: Pick<Table, 'profile'>): string {
  return `profile-device --transfer ${commandLine([path])} --out my-${name}.json`;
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
