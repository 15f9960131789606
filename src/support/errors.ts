import { escaped } from './escape.js';

/** The caller's input is at fault: a file, a flag, or a provider that is not there. Exit status 2. */
export class InputError extends Error {
  override name = 'InputError';
}

/** Training produced a loss that exploded or is not a number. The last good checkpoint is left in place. */
export class DivergenceError extends Error {
  override name = 'DivergenceError';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Lists names in a message, without letting a long list bury the advice that follows it. */
export function listSome(names: readonly string[], most = 10): string {
  const lines = names.slice(0, most).map((name) => `  ${escaped(name)}`);
  if (names.length > most) lines.push(`  and ${names.length - most} more`);
  return lines.join('\n');
}

export function orThrow<T>(outcome: T | Error): T {
  if (outcome instanceof Error) throw outcome;
  return outcome;
}

/** Undefined where `action` throws, for whatever reason. */
export function ifPossible<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch {
    return undefined;
  }
}
