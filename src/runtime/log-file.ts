/**
 * A child's stderr is a file without a name. Unlike with a pipe, the child can then read back what native code
 * logged, and no writer ever waits for a reader.
 */
import { randomUUID } from 'node:crypto';
import { fstatSync, openSync, readSync, unlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { causeOf } from '../support/files.js';

const STDERR = 2;

export function openLog(): number {
  const path = join(tmpdir(), `trimtab-${randomUUID()}.log`);
  try {
    const descriptor = openSync(path, 'ax+', 0o600);
    unlinkSync(path);
    return descriptor;
  } catch (error) {
    throw new Error(`Cannot write to the temporary folder ${tmpdir()}: ${causeOf(error)}. Set TMPDIR.`, {
      cause: error,
    });
  }
}

/** From the byte `start`, which counts from the end if it is negative. */
export function readLog(descriptor: number, start: number): string {
  const { size } = fstatSync(descriptor);
  const position = start < 0 ? Math.max(0, size + start) : start;
  const bytes = Buffer.alloc(size - position);
  readSync(descriptor, bytes, { position });
  // On Windows, ONNX Runtime can log in UTF-16.
  return bytes.toString().replaceAll('\0', '');
}

/** In the child: what is written to stderr while `action` runs. */
export async function captureStderr(action: () => Promise<void>): Promise<string> {
  const { size } = fstatSync(STDERR);
  await action();
  return readLog(STDERR, size);
}
