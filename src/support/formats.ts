import type { z } from 'zod';
import { parseDecimal } from './decimal.js';
import { InputError, messageOf } from './errors.js';
import { MEGABYTE, readText } from './files.js';
import { nearest } from './suggest.js';
import { lineAt, quoted } from './text.js';
import { check, described, type Checked, type Mistake } from './validate.js';
import { isFromYaml, lineOf, MOST_DEPTH, parseYaml, TOO_DEEP } from './yaml.js';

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

/** A schema may have made a list of a single value, so the value can lie before the end of its path. */
function replaceAlong(parent: unknown, [key, ...rest]: PropertyKey[], old: unknown, value: unknown): boolean {
  if (typeof parent !== 'object' || parent === null || key === undefined) return false;
  const found: unknown = Reflect.get(parent, key);
  return found === old ? Reflect.set(parent, key, value) : replaceAlong(found, rest, old, value);
}

/** In a file that people write, text such as `0,5` that the schema refuses gets a second try as a number. */
function checkTyped<T>(schema: z.ZodType<T>, content: object): Checked<T> {
  const checked = check(schema, content);
  const copy = structuredClone(content);
  let hasChanged = false;
  for (const { path, input } of checked.mistakes ?? []) {
    const number = typeof input === 'string' ? parseDecimal(input) : undefined;
    if (number === undefined) continue;
    hasChanged = replaceAlong(copy, path, input, number) || hasChanged;
  }
  return hasChanged ? check(schema, copy) : checked;
}

/** The error for a mistake in a parsed file, with its line where that is known. */
function invalidFile(what: string, path: string, document: unknown, mistake: Mistake): InputError {
  const line = lineOf(document, [
    ...mistake.path,
    ...(mistake.unknownKey === undefined ? [] : [mistake.unknownKey]),
  ]);
  return new InputError(`The ${what} ${path} is invalid${described(mistake, line)}`);
}

/** Checks the stamp and the content of a parsed file. */
export function unstamp<T>(format: Format<T>, document: unknown, path: string): T {
  const isMap = typeof document === 'object' && document !== null && !Array.isArray(document);
  const { format: name, version: stated, ...content } = (isMap ? document : {}) as Record<string, unknown>;
  const version = (isFromYaml(document) && typeof stated === 'string' && parseDecimal(stated)) || stated;
  const misspelt = (key: string): string => {
    const given = nearest(key, Object.keys(content));
    return given ? ` Did you mean "${key}" where it says ${quoted(given)}?` : '';
  };
  if (name !== format.name) {
    const found = typeof name === 'string' ? `${quoted(name)}.` : `none.${misspelt('format')}`;
    throw new InputError(`${path} is not a ${format.what}: expected format "${format.name}", found ${found}`);
  }
  if (typeof version === 'number' && version > format.version) {
    throw new InputError(
      `${path} is a ${format.what} of version ${version}, but this Trimtab reads up to version ` +
        `${format.version}. Upgrade Trimtab.`,
    );
  }
  const oldest = format.oldest ?? format.version;
  if (typeof version === 'string' && /^\d+$/.test(version.trim())) {
    throw new InputError(
      `The ${format.what} ${path} is invalid: its version is the text ${quoted(version)}, and must be a number. Remove the quotes.`,
    );
  }
  if (!Number.isInteger(version) || (version as number) < oldest) {
    const wanted = oldest < format.version ? `a whole number from ${oldest} to` : 'the number';
    throw new InputError(
      `The ${format.what} ${path} is invalid: version must be ${wanted} ${format.version}, found ${version === undefined ? `none.${misspelt('version')}` : `${quoted(version)}.`}`,
    );
  }
  const checked = (isFromYaml(document) ? checkTyped : check)(format.schema, content);
  if (checked.mistakes) throw invalidFile(format.what, path, document, checked.mistakes[0]);
  return checked.value;
}

function readDocument(
  path: string,
  what: string,
  parse: (text: string) => unknown,
  mostBytes?: number,
): unknown {
  const text = readText(path, what, mostBytes);
  if (text.trim() === '') throw new InputError(`The ${what} ${path} is empty.`);
  try {
    return parse(text);
  } catch (error) {
    const cause = messageOf(error).split('\n')[0].replace(/:$/, '');
    throw new InputError(`The ${what} ${path} cannot be parsed: ${cause}.`);
  }
}

function parseJson(text: string): unknown {
  for (let at = 0, depth = 0, isQuoted = false; at < text.length; at++) {
    const character = text[at];
    if (character === '"') isQuoted = !isQuoted;
    else if (isQuoted) at += Number(character === '\\');
    else if (character === ']' || character === '}') depth--;
    else if ((character === '[' || character === '{') && ++depth > MOST_DEPTH)
      throw new Error(`${TOO_DEEP} at line ${lineAt(text, at)}`);
  }
  try {
    return JSON.parse(text);
  } catch (error) {
    const atLine = (_: string, offset: string): string => `at line ${lineAt(text, Number(offset))}`;
    throw new Error(messageOf(error).replace(/at position (\d+).*/, atLine), { cause: error });
  }
}

/** For the files that Trimtab writes. */
export function readJson(path: string, what: string): unknown {
  return readDocument(path, what, parseJson);
}

/** YAML, and so JSON too: for the files that people write. */
export function readYaml(path: string, what: string, mostBytes = MEGABYTE): unknown {
  return readDocument(path, what, parseYaml, mostBytes);
}
