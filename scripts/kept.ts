import { existsSync } from 'node:fs';
import { readJson } from '../src/support/formats.js';
import { writeJson } from '../src/support/write.js';

/** Does a step once, and keeps its result, so that a stopped benchmark goes on where it was. */
export async function kept<T>(path: string, step: () => Promise<T>): Promise<T> {
  if (!existsSync(path)) writeJson(path, await step());
  return readJson(path, 'benchmark result') as T;
}
