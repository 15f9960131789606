/** The four lists of a sweep's file. Each item keeps its place, so that any later refusal can name its line. */
import { z } from 'zod';
import type { Config } from '../options/config.js';
import { profile, refusalOf, tablePath, text, whole } from '../options/options.js';
import { budget } from '../options/run-options.js';
import { deviceName } from '../options/sites.js';
import { parseDecimal } from '../support/decimal.js';
import { InputError } from '../support/errors.js';
import { quoted } from '../support/text.js';
import { check } from '../support/validate.js';
import { lineOf } from '../support/yaml.js';

export const TARGET_NAME = /^[\p{L}\p{N}][\p{L}\p{M}\p{N}_.-]{0,99}$/u;
const TARGET = 'a profile, or some of name, profile, device and table';
const NAME = 'letters, digits, ".", "_" and "-"';

export const targetSchema = z.strictObject(
  {
    name: text(NAME).regex(TARGET_NAME, { error: NAME }).optional(),
    profile: profile.optional(),
    device: deviceName.optional(),
    table: tablePath.optional(),
  },
  { error: ({ code }) => (code === 'invalid_type' ? TARGET : undefined) },
);

export type TargetEntry = z.output<typeof targetSchema>;

export interface Item<T> {
  value: T;
  refusal(cause: string): InputError;
}

/** An axis that the file leaves out is empty. */
export interface Axes {
  budgets: Item<string[]>[];
  targets: Item<TargetEntry>[];
  strategies: Item<string>[];
  seeds: Item<number>[];
}

/** With each axis, the options of a single run that can take its place. */
export const SINGLES = {
  budgets: ['budget'],
  targets: ['profile', 'table'],
  strategies: ['strategy'],
  seeds: ['seed'],
} satisfies Record<keyof Axes, string[]>;

export class SweepFile {
  constructor(
    readonly path: string,
    private readonly document: unknown,
  ) {}

  item<T>(value: T, ...place: PropertyKey[]): Item<T> {
    const line = (): number => lineOf(this.document, place) ?? 1;
    return {
      value,
      refusal: (cause) => new InputError(`In the config file ${this.path}, line ${line()}: ${cause}`),
    };
  }

  /** `noun` is what messages call one item. */
  list<T>(axis: string, written: unknown, noun: string, schema: z.ZodType<T>): Item<T>[] {
    const values = Array.isArray(written) ? (written as unknown[]) : [written];
    if (values.length === 0)
      throw this.item(written, axis).refusal(`${axis} is empty. List some, or leave it out.`);
    return values.map((value, index) => {
      const checked = check(schema, value);
      if (!checked.mistakes) return this.item(checked.value, axis, index);
      const [mistake] = checked.mistakes;
      const { path, unknownKey, advice } = mistake;
      const field = path.find((step) => typeof step === 'string');
      throw this.item(value, axis, index, unknownKey ?? field ?? '').refusal(
        unknownKey === undefined
          ? refusalOf(field ? `the ${field} of ${noun}` : noun, mistake)
          : `${noun} has the unknown key ${quoted(unknownKey)}.${advice}`,
      );
    });
  }
}

/** Text is a profile, and a key without a value counts as absent. */
function asEntry(written: unknown): unknown {
  if (typeof written === 'string') return { profile: written };
  if (typeof written !== 'object' || written === null || Array.isArray(written)) return written;
  return Object.fromEntries(Object.entries(written).filter(([, value]) => value !== null));
}

function asNumber(written: unknown): unknown {
  return (typeof written === 'string' ? parseDecimal(written) : undefined) ?? written;
}

function singleTarget(file: SweepFile, config: Config): Item<TargetEntry>[] {
  const keys = SINGLES.targets.filter((key) => config[key] !== undefined);
  const entries = keys.map((key) => {
    const [value, ...more] = [config[key]].flat();
    if (more.length > 0)
      throw file.item(value, key).refusal('each run of a sweep has one target. List them under "targets".');
    return [key, value];
  });
  return keys.length > 0 ? [file.item(Object.fromEntries(entries) as TargetEntry, keys[0])] : [];
}

export function axesOf(file: SweepFile, config: Config, strategy: z.ZodType<string>): Axes {
  for (const [axis, singles] of Object.entries(SINGLES)) {
    const single = singles.find((key) => config[axis] !== undefined && config[key] !== undefined);
    if (single)
      throw file.item(single, single).refusal(`${single} does not go with ${axis}. Move it into that list.`);
  }
  if (config.seeds !== undefined && !Array.isArray(config.seeds))
    throw file
      .item(config.seeds, 'seeds')
      .refusal('seeds must list the seeds themselves, such as [0, 1, 2].');
  function axis<T>(name: Exclude<keyof Axes, 'targets'>, schema: z.ZodType<T>): Item<T>[] {
    const [single] = SINGLES[name];
    if (config[name] !== undefined) return file.list(name, config[name], `a ${single}`, schema);
    return config[single] === undefined ? [] : file.list(single, [config[single]], single, schema);
  }
  return {
    budgets: axis('budgets', budget),
    targets:
      config.targets === undefined
        ? singleTarget(file, config)
        : file.list('targets', config.targets, 'a target', z.preprocess(asEntry, targetSchema)),
    strategies: axis('strategies', strategy),
    seeds: axis('seeds', z.preprocess(asNumber, whole(0))),
  };
}

/** Gives a refusal from `read` the item's line. */
export function about<T, R>(item: Item<T>, read: (value: T) => R): R {
  try {
    return read(item.value);
  } catch (error) {
    throw error instanceof InputError ? item.refusal(error.message) : error;
  }
}

/** Names become folders, which some systems do not tell apart by case. */
export function distinct<T>(
  items: Item<T>[],
  nameOf: (value: T) => string,
  cause: (value: T) => string,
): T[] {
  const seen = new Set<string>();
  return items.map((item) => {
    const name = nameOf(item.value).toLowerCase();
    if (seen.has(name)) throw item.refusal(cause(item.value));
    seen.add(name);
    return item.value;
  });
}
