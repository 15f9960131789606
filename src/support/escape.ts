/** Names from users' files, made safe to show. This file runs in browsers too. */

/** Control characters, line separators, and the marks that reorder text. */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;
const ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };

/** A name from a user's file, as one line that cannot steer a terminal. The escapes are those of JSON. */
export function escaped(name: string): string {
  return name.replace(
    UNPRINTABLE,
    (character) => ESCAPES[character] ?? `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/**
 * The same for a message that may hold such names. Its own line breaks stay: those that end a sentence, or border an
 * indented or empty line.
 */
export function escapedMessage(message: string): string {
  const lines = message.split('\n');
  const isApart = (line: string): boolean => line === '' || line.startsWith(' ');
  const breakBefore = (index: number): string =>
    /[.:?]$/.test(lines[index - 1]) || isApart(lines[index - 1]) || isApart(lines[index]) ? '\n' : '\\n';
  return lines.map((line, index) => (index > 0 ? breakBefore(index) : '') + escaped(line)).join('');
}

/** A copy of JSON-like data with every text and key escaped. An `error` or `advice` is a message. */
export function escapedAll<T>(value: T, key?: string): T {
  if (typeof value === 'string') return (isMessage(key) ? escapedMessage(value) : escaped(value)) as T;
  if (Array.isArray(value)) return value.map((each: unknown) => escapedAll(each, key)) as T;
  if (typeof value !== 'object' || value === null) return value;
  const entries = Object.entries(value as Record<string, unknown>);
  return Object.fromEntries(entries.map(([name, each]) => [escaped(name), escapedAll(each, name)])) as T;
}

function isMessage(key = ''): boolean {
  return /^(errors?|warnings|advice)$/.test(key);
}

/** JSON that a terminal can show, and that parses to the same value. */
export function printableJson(value: unknown): string {
  return JSON.stringify(value, null, 2).split('\n').map(escaped).join('\n');
}
