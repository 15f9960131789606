/** Writing to a terminal, a pipe or a file. */
import { fstatSync, writeFileSync } from 'node:fs';
import { styleText } from 'node:util';
import { messageOf } from '../support/errors.js';

export type Terminal = NodeJS.WritableStream & { isTTY?: boolean };

/** Whether the cursor can be moved, as a progress bar needs. */
export function isInteractive(stream: Terminal): boolean {
  return stream.isTTY === true && process.env.TERM !== 'dumb';
}

export function hasColour(stream: Terminal): boolean {
  return isInteractive(stream) && !process.env.NO_COLOR;
}

export function coloured(stream: Terminal, colour: 'red' | 'yellow', text: string): string {
  return hasColour(stream) ? styleText(colour, text, { validateStream: false }) : text;
}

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
