/**
 * Each command has one schema of options. It checks the arguments of the exported function and the keys of a
 * config file, and the command line takes its flags and its help from it.
 */
import type { z } from 'zod';
import { parseShapeOption } from '../onnx/inputs.js';
import { DEFAULT_MAX_WAIT_SECONDS } from '../runtime/patience.js';
import { profileNames } from '../runtime/profile.js';
import { SPACE_NAMES } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { FIXED, listOf, oneOf, path, reading, text, whole } from '../support/options.js';
import type { OnProgress } from '../support/progress.js';
import { quoted } from '../support/text.js';
import { check, type Mistake } from '../support/validate.js';

export * from '../support/options.js';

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
export const space = text(SPACES).meta({ ...reading('file', SPACE_NAMES), ...FIXED });
export const dataPath = path.meta(reading('data'));
export const modelPath = path.meta(reading('model'));
export const tablePath = path.meta(reading('file'));
export const seed = whole(0).default(0).describe('Seed of all random choices').meta(FIXED);
export const TARGETS = `${profileNames().join(', ')}, or a profile file`;
export const profile = text('a profile name or file')
  .describe(`Target: ${TARGETS}`)
  .meta(reading('file', profileNames()));
export const maxWait = whole(0, 86_400)
  .optional()
  .describe(
    `Seconds to wait in all for a busy machine to become quiet [default: ${DEFAULT_MAX_WAIT_SECONDS}]`,
  )
  .meta({ isIncidental: true });
export const precision = oneOf(['float32', 'int8'])
  .optional()
  .describe("Precision of the target's models, in place of its profile's")
  .meta(FIXED);
/** For a command that delivers a model. No table is of float16, so a run is priced in float32 then. */
export const deliveredPrecision = oneOf(['float32', 'float16', 'int8'])
  .optional()
  .describe("Precision of the model, in place of its profile's. float16 is for GPUs")
  .meta(FIXED);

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
