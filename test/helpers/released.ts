/** The recording of release 0.1 that test/released/record.ts made. */
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { extract } from 'tar';
import { fixture, scratch } from './files.js';

export const releasedFile = (name: string): string => fixture(`released-0.1/${name}`);

export const recorded = (name: 'interface' | 'stored') =>
  JSON.parse(readFileSync(releasedFile(`${name}.json`), 'utf8'));

/** A fresh copy of the folder in which the release worked: its data, models, table, runs, bundle and sweep. */
export function storedFolder(): string {
  const folder = scratch('stored');
  mkdirSync(folder);
  extract({ file: releasedFile('stored.tar.br'), cwd: folder, sync: true });
  // A run's options name its inputs by absolute paths.
  const { work } = recorded('stored');
  for (const name of readdirSync(folder, { recursive: true }).filter((name) =>
    name.endsWith('config.json'),
  )) {
    const path = join(folder, name);
    writeFileSync(path, readFileSync(path, 'utf8').replaceAll(work, JSON.stringify(folder).slice(1, -1)));
  }
  return folder;
}
