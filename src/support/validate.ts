/** Checks a value against a schema, and says what is wrong in a way that leads to the fix. */
import type { z } from 'zod';
import { ambiguityOf } from './decimal.js';
import { nearest, suggestion } from './suggest.js';
import { quoted } from './text.js';

export interface Mistake {
  path: PropertyKey[];
  /** The schema's own words. */
  message: string;
  /** Undefined where nothing was given. */
  input: unknown;
  /** Set if the object at `path` must not have this key. */
  unknownKey?: string;
  /** Empty, or a sentence with a space before it. */
  advice: string;
}

export type Checked<T> = { value: T; mistakes?: undefined } | { mistakes: Mistake[] };

function adviceOn(issue: z.core.$ZodIssue): string | undefined {
  if (issue.code !== 'invalid_value' || typeof issue.input !== 'string') return ambiguityOf(issue.input);
  const names = issue.values.map(String);
  return nearest(issue.input, names) && suggestion(issue.input, names);
}

function adviceOnKey(key: string, schema: z.ZodObject): string {
  // YAML reads {ratio: 0,5} as two keys.
  if (/^\d+$/.test(key)) return 'Inside { } and [ ], a comma ends the value: write decimals with a point.';
  return suggestion(key, Object.keys(schema.shape));
}

/** Unknown keys come first: a misspelt one is also why another is missing. */
export function check<T>(schema: z.ZodType<T>, value: unknown): Checked<T> {
  const suggestions = new Map<unknown, string>();
  const parsed = schema.safeParse(value, {
    reportInput: true,
    // Only here does an issue still know its schema.
    error(issue) {
      if (issue.code === 'unrecognized_keys')
        suggestions.set(issue.keys, adviceOnKey(issue.keys[0], issue.inst as z.ZodObject));
      return undefined;
    },
  });
  if (parsed.success) return { value: parsed.data };
  const mistakes = parsed.error.issues.map((issue): Mistake => {
    const keys = issue.code === 'unrecognized_keys' ? issue.keys : undefined;
    const advice = keys ? suggestions.get(keys) : adviceOn(issue);
    const { path, message, input } = issue;
    return { path, message, input, unknownKey: keys?.[0], advice: advice ? ` ${advice}` : '' };
  });
  return {
    mistakes: mistakes.sort(
      (a, b) => Number(a.unknownKey === undefined) - Number(b.unknownKey === undefined),
    ),
  };
}

/** As in ` at effort.rounds: expected a number, not "x" (line 3). Did you mean …?`, to follow "is invalid". */
export function described({ path, message, input, unknownKey, advice }: Mistake, line?: number): string {
  const isScalar = input === null || (input !== undefined && typeof input !== 'object');
  const found = isScalar && !message.includes('received') ? `, not ${quoted(input)}` : '';
  const cause =
    unknownKey !== undefined
      ? `unknown key ${quoted(unknownKey)}`
      : input === undefined && path.length > 0
        ? `it is missing; ${message.replace(/^Invalid \w+: |, received undefined$/g, '')}`
        : message + found;
  return `${path.length > 0 ? ` at ${path.join('.')}` : ''}: ${cause}${line ? ` (line ${line})` : ''}.${advice}`;
}
