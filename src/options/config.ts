/** Options in a file, YAML or JSON, under the names of their flags. */
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { z } from 'zod';
import { isUrl } from '../data/names.js';
import { isRemote } from '../hub/names.js';
import { isSpaceModule } from '../spaces/load.js';
import { parseDecimal } from '../support/decimal.js';
import { InputError } from '../support/errors.js';
import { readYaml } from '../support/formats.js';
import { suggestion } from '../support/suggest.js';
import { quoted } from '../support/text.js';
import { check } from '../support/validate.js';
import { writeJson } from '../support/write.js';
import { lineOf } from '../support/yaml.js';
import { camelCase, kebabCase, refusalOf, traitsOf } from './options.js';
import { withTaskPath } from './task-list.js';

export type Config = Record<string, unknown>;

/** The options that can name a space, and how the command line gives each. */
const SPACE_OPTIONS = { space: 'with --space', model: 'as the argument' };

/** A run that was trained on workers saves these too. They mean nothing to a command that resumes it without them. */
const OF_WORKERS = ['trainOn', 'fingerprint', 'queue', 'queueWait', 'device'];

/** Loading a file never runs code. A module in `config` is harmless only where `given` takes its place. */
export function checkNoModule(path: string, config: Config, given: Config = {}): void {
  if (config.metric !== undefined && given.metric === undefined)
    throw new InputError(
      `${path} names the metric module ${config.metric as string}, but a file cannot make Trimtab run code. ` +
        'If you trust the module, name it yourself with --metric.',
    );
  for (const [name, how] of Object.entries(SPACE_OPTIONS)) {
    const module = [config[name]].flat().find((value) => typeof value === 'string' && isSpaceModule(value));
    if (module === undefined || given[name] !== undefined) continue;
    throw new InputError(
      `${path} names the space module ${module as string}, but a file cannot make Trimtab run code. ` +
        `If you trust the module, name it yourself ${how}.`,
    );
  }
}

/** Text becomes a number only where the option refuses the text, so that a folder can be called 2024. */
function valueFor(option: z.ZodType, value: unknown): unknown {
  const number = typeof value === 'string' ? parseDecimal(value) : undefined;
  return number !== undefined && check(option, value).mistakes && !check(option, number).mistakes
    ? number
    : value;
}

/**
 * A key without a value counts as absent. `given` holds the caller's own options, which will override the file's.
 * A path that the working folder lacks is looked for beside the file, unless it names data on a training worker.
 */
export function readConfig(path: string, schema: z.ZodObject, given: Config = {}): Config {
  return configOf(readYaml(path, 'config file') ?? {}, path, schema, given);
}

/** A path that the file at `path` names. */
export function besideFile(path: string, named: string): string {
  const beside = resolve(dirname(path), named);
  return !existsSync(named) && existsSync(beside) ? beside : named;
}

/** The same as `readConfig`, of a file that is already parsed. */
export function configOf(document: unknown, path: string, schema: z.ZodObject, given: Config = {}): Config {
  if (typeof document !== 'object' || document === null || Array.isArray(document)) {
    throw new InputError(`The config file ${path} must hold names with values, such as "epochs: 10".`);
  }
  const config: Config = {};
  for (const [key, written] of Object.entries(document)) {
    const name = camelCase(key);
    const line = (): string => `line ${lineOf(document, [key]) ?? 1}`;
    if (!Object.hasOwn(schema.shape, name)) {
      if (given.resume && OF_WORKERS.includes(name)) continue;
      const advice = suggestion(key, Object.keys(schema.shape).map(kebabCase));
      throw new InputError(
        `The config file ${path} has the unknown key ${quoted(key)} (${line()}). ${advice}`,
      );
    }
    if (name in config)
      throw new InputError(`The config file ${path} sets ${kebabCase(name)} twice (${line()}).`);
    if (written === null) continue;
    const option = schema.shape[name] as z.ZodType;
    config[name] = valueFor(option, written);
    const [mistake] = given[name] === undefined ? (check(option, config[name]).mistakes ?? []) : [];
    if (mistake) throw new InputError(`In the config file ${path}, ${line()}: ${refusalOf(key, mistake)}`);
  }
  checkNoModule(path, config, given);
  // A folder beside the file wins over a hub name that is written alike.
  const found = withPaths(
    schema,
    config,
    (named) => besideFile(path, named),
    () => false,
  );
  const { queue, device, trainOn = queue && !device && 'workers' } = layered(config, given);
  const isForWorkers = 'trainOn' in schema.shape ? trainOn === 'workers' : 'train-on' in document;
  return isForWorkers ? layered(found, { data: config.data, tasks: config.tasks }) : found;
}

export function writeConfig(path: string, config: Config): void {
  writeJson(
    path,
    Object.fromEntries(Object.entries(config).map(([name, value]) => [kebabCase(name), value])),
  );
}

/** Options that are set in `top` replace those of `base`. */
export function layered(base: Config, top: object): Config {
  return { ...base, ...Object.fromEntries(Object.entries(top).filter(([, value]) => value !== undefined)) };
}

export function withPaths(
  { shape }: z.ZodObject,
  options: Config,
  change: (path: string) => string,
  isFetched: (model: string) => boolean = isRemote,
): Config {
  const data = (name: string): string => (isUrl(name) ? name : change(name));
  const changes = {
    file: change,
    data,
    task: (item: string) => withTaskPath(item, data),
    model: (name: string) => (isFetched(name) ? name : change(name)),
  };
  const entries = Object.entries(options).map(([key, given]) => {
    const { reads, builtIn = [] } = traitsOf(shape[key] as z.ZodType | undefined);
    const each = (value: unknown): unknown =>
      reads && value && typeof value === 'string' && !builtIn.includes(value) ? changes[reads](value) : value;
    return [key, Array.isArray(given) ? given.map(each) : each(given)];
  });
  return Object.fromEntries(entries) as Config;
}

/** The paths that the options name. */
export function pathsIn(schema: z.ZodObject, options: Config): string[] {
  const paths: string[] = [];
  withPaths(schema, options, (path) => String(paths.push(path)));
  return paths;
}

/** Those of `options` that are set and have one of the `names`, in the order of the names. */
export function only(options: object, names: string[]): Config {
  const entries = names.map((name) => [name, (options as Config)[name]] as const);
  return Object.fromEntries(entries.filter(([, value]) => value !== undefined));
}
