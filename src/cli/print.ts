import { fstatSync, writeFileSync } from 'node:fs';
import { messageOf } from '../support/errors.js';

/** Writes a result to stdout, and throws if it did not all arrive. A reader such as `head` may leave early. */
export async function print(text: string): Promise<void> {
  const { stdout } = process;
  try {
    // Node's stream for a file takes a short write, as on a full disk, for a whole one.
    if (fstatSync(stdout.fd).isFile()) return writeFileSync(stdout.fd, text);
    await new Promise<void>((resolve, reject) =>
      stdout.write(text, (error) => (error ? reject(error) : resolve())),
    );
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EPIPE') return;
    throw new Error(`The command has done its work, but cannot print its result: ${messageOf(error)}`, {
      cause: error,
    });
  }
}
