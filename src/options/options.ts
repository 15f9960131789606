/**
 * Each command has one schema of options. It checks the arguments of the exported function and the keys of a
 * config file, and the command line takes its flags and its help from it.
 */
import { z } from 'zod';
import { parseShapeOption } from '../onnx/inputs.js';
import { profileNames } from '../runtime/profile.js';
import { SPACE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { quoted } from '../support/text.js';
import { check, type Mistake } from '../support/validate.js';

/** The second argument of every command. */
export interface Hooks {
  /** Hears progress, notes and warnings. Nothing is printed without it. */
  onProgress?: OnProgress;
  /** Stops the work, and rejects with the signal's reason. A run saves its checkpoint first. */
  signal?: AbortSignal;
}

export function kebabCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function camelCase(name: string): string {
  return name.replace(/-([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

export function text(expected: string): z.ZodString {
  return z.string({ error: expected }).min(1, { error: expected });
}

export function whole(least: number, most = Number.MAX_SAFE_INTEGER): z.ZodInt {
  const error = `a whole number ${most < Number.MAX_SAFE_INTEGER ? `from ${least} to ${most}` : `of ${least} or more`}`;
  return z.int({ error }).min(least, { error }).max(most, { error });
}

export function real(expected: string, accepts: (value: number) => boolean): z.ZodNumber {
  return z.number({ error: expected }).refine(accepts, { error: expected });
}

export function oneOf<const Name extends string>(names: readonly Name[]): z.ZodEnum<{ [N in Name]: N }> {
  return z.enum(names, { error: `one of ${names.join(', ')}` });
}

export const flag = z.boolean({ error: 'true or false' });
export const path = text('a path');

/** One value or several. */
export function listOf<T extends z.ZodType>(
  item: T,
  expected: string,
): z.ZodType<z.output<T>[], z.input<T> | z.input<T>[]> {
  const list = z.array(item, { error: expected }).min(1, { error: expected });
  return z.preprocess(
    (value: z.input<T> | z.input<T>[]) => (value === undefined || Array.isArray(value) ? value : [value]),
    list,
  );
}

/** An option that the command line takes without a flag. Messages call it `label`. */
export function positional<T extends z.ZodType>(label: string, schema: T, description: string): T {
  return schema.meta({ positional: label, description });
}

export const models = positional(
  'MODEL',
  listOf(path, 'one or more ONNX files'),
  'ONNX files, URLs or hub names',
);
export const SPACES = `${SPACE_NAMES.join(', ')}, a YAML or JSON file, or a JavaScript module`;
export const space = text(SPACES);
export const seed = whole(0).default(0).describe('Seed of all random choices');
export const TARGETS = `${profileNames().join(', ')}, or a profile file`;
export const profile = text('a profile name or file').describe(`Target: ${TARGETS}`);
export const precision = oneOf(['float32', 'int8'])
  .optional()
  .describe("Precision of the target's models, in place of its profile's");

const SHAPE = "an input's name and sizes, such as input=1x3x320x320";
export const shape = listOf(text(SHAPE).refine(parseShapeOption, { error: SHAPE }), SHAPE)
  .optional()
  .describe('Sizes for free dimensions, as input=1x3x320x320 or height=320; repeatable');

function labelOf(schema: z.ZodObject, key: string): string {
  const label = (schema.shape[key] as z.ZodType | undefined)?.meta()?.positional;
  return typeof label === 'string' ? label : `--${kebabCase(key)}`;
}

/** The refusal of an option's value, which calls the option `label`. */
export function refusalOf(label: string, { message, input, advice }: Mistake): string {
  if (input === undefined) return `${label} is missing: give ${message}.`;
  return `${label} must be ${message}, not ${quoted(input)}.${advice}`;
}

/** Checks options and fills in their defaults. Messages name them as flags. */
export function parseOptions<S extends z.ZodObject>(schema: S, options: unknown): z.output<S> {
  const checked = check(schema, options);
  if (!checked.mistakes) return checked.value as z.output<S>;
  const [mistake] = checked.mistakes;
  const { path, unknownKey, advice } = mistake;
  if (unknownKey !== undefined)
    throw new InputError(`Unknown option ${quoted([...path, unknownKey].join('.'))}.${advice}`);
  if (path.length === 0) throw new InputError('The options must be an object.');
  throw new InputError(refusalOf(labelOf(schema, String(path[0])), mistake));
}
