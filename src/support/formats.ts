import { createRequire } from 'node:module';
import type * as Yaml from 'yaml';
import type { z } from 'zod';
import { InputError, messageOf } from './errors.js';
import { readText } from './files.js';

/** A kind of file that Trimtab stores. Each file says which it is, and in which version. */
export interface Format<T> {
  /** What messages call it. */
  what: string;
  name: string;
  version: number;
  /** The oldest version that `schema` reads too. */
  oldest?: number;
  schema: z.ZodType<T>;
}

export function stamp<T extends object>(format: Format<T>, content: T): object {
  return { format: format.name, version: format.version, ...content };
}

/** Checks the stamp and the content of a parsed file. */
export function unstamp<T>(format: Format<T>, document: unknown, path: string): T {
  const { format: name, version, ...content } = (document ?? {}) as Record<string, unknown>;
  if (name !== format.name) {
    const found = typeof name === 'string' ? `"${name}"` : 'none';
    throw new InputError(
      `${path} is not a ${format.what}: expected format "${format.name}", found ${found}.`,
    );
  }
  if (typeof version === 'number' && version > format.version) {
    throw new InputError(
      `${path} is a ${format.what} of version ${version}, but this Trimtab reads up to version ` +
        `${format.version}. Upgrade Trimtab.`,
    );
  }
  if (!Number.isInteger(version) || (version as number) < (format.oldest ?? format.version)) {
    throw new InputError(
      `The ${format.what} ${path} is invalid: version must be the number ${format.version}, found ${JSON.stringify(version) ?? 'none'}.`,
    );
  }
  const parsed = format.schema.safeParse(content);
  if (parsed.success) return parsed.data;
  const [{ path: where, message }] = parsed.error.issues;
  const place = where.length > 0 ? ` at ${where.join('.')}` : '';
  throw new InputError(`The ${format.what} ${path} is invalid${place}: ${message}.`);
}

function readDocument(path: string, what: string, parse: (text: string) => unknown): unknown {
  const text = readText(path, what);
  if (text.trim() === '') throw new InputError(`The ${what} ${path} is empty.`);
  try {
    return parse(text);
  } catch (error) {
    const cause = messageOf(error).split('\n')[0].replace(/:$/, '');
    throw new InputError(`The ${what} ${path} cannot be parsed: ${cause}.`);
  }
}

export function readJson(path: string, what: string): unknown {
  return readDocument(path, what, JSON.parse);
}

/** YAML, and so JSON too: for the files that people write. */
export function readYaml(path: string, what: string): unknown {
  // Loaded here, since commands that read none should start quickly.
  const { parse } = createRequire(import.meta.url)('yaml') as typeof Yaml;
  return readDocument(path, what, (text) => parse(text.replace(/\r\n?/g, '\n'), { logLevel: 'error' }));
}
