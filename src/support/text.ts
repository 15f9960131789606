/** Text as editors and shells save it. */
import { isUtf8 } from 'node:buffer';

const MARKS = { fffe0000: 'utf-32', '0000feff': 'utf-32', fffe: 'utf-16le', feff: 'utf-16be' };
const SNIFFED_BYTES = 512;

/** By the byte-order mark. Without one, UTF-16 shows by the zero in one half of each ASCII character. */
function encodingOf(bytes: Buffer): string {
  const start = bytes.subarray(0, 4).toString('hex');
  const marked = Object.entries(MARKS).find(([mark]) => start.startsWith(mark));
  if (marked) return marked[1];
  const zeros = [0, 0];
  bytes.subarray(0, SNIFFED_BYTES).forEach((byte, index) => (zeros[index % 2] += Number(byte === 0)));
  return zeros[0] === zeros[1] ? 'utf-8' : zeros[1] > zeros[0] ? 'utf-16le' : 'utf-16be';
}

/** Undefined for what is neither UTF-8 nor UTF-16, binary files among it. */
export function decodeText(bytes: Buffer): string | undefined {
  try {
    const text = new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    return text.includes('\0') ? undefined : text;
  } catch {
    return undefined;
  }
}

/** Where text in an older encoding, such as Windows-1252, first differs from UTF-8. */
export function firstLineNotUtf8(bytes: Buffer): number | undefined {
  if (bytes.includes(0) || isUtf8(bytes)) return undefined;
  const text = bytes.toString('utf8');
  return lineAt(text, text.indexOf('\ufffd'));
}

/** From 1. */
export function lineAt(text: string, offset: number): number {
  let line = 1;
  for (let end = text.indexOf('\n'); end >= 0 && end < offset; end = text.indexOf('\n', end + 1)) line++;
  return line;
}

/** Quotes a user's value in a message, which a long one must not flood. */
export function quoted(value: unknown): string {
  const isPrintable = typeof value === 'string' || typeof value === 'object';
  const text = isPrintable
    ? jsonOf(value)
    : typeof value === 'number' || typeof value === 'boolean'
      ? String(value)
      : `a ${typeof value}`;
  return text.length > 200 ? `${text.slice(0, 200)}…` : text;
}

function jsonOf(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    return 'an object';
  }
}

function shellWord(word: string): string {
  if (/^[\w%+,./:=@-]+$/.test(word)) return word;
  return process.platform === 'win32' ? `"${word}"` : `'${word.replaceAll("'", "'\\''")}'`;
}

/** Words as a shell takes them. */
export function commandLine(words: string[]): string {
  return words.map(shellWord).join(' ');
}
