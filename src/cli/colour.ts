import { styleText } from 'node:util';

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
