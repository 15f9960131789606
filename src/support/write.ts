import { writeFileSync } from 'atomically';
import { causeOf } from './files.js';

/** Replaces a file whole or not at all. */
export function writeAtomic(path: string, content: string | Uint8Array): void {
  try {
    writeFileSync(path, content);
  } catch (error) {
    throw new Error(`Cannot write ${path}: ${causeOf(error)}.`, { cause: error });
  }
}

export function writeJson(path: string, value: unknown): void {
  writeAtomic(path, `${JSON.stringify(value, null, 2)}\n`);
}
