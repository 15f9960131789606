/** Options in a file, YAML or JSON, under the names of their flags. */
import type { z } from 'zod';
import { InputError } from '../support/errors.js';
import { writeJson } from '../support/write.js';
import { readYaml } from '../support/formats.js';
import { camelCase, kebabCase } from './options.js';

export type Config = Record<string, unknown>;

/** A key without a value counts as absent. */
export function readConfig(path: string, schema: z.ZodObject): Config {
  const document = readYaml(path, 'config file') ?? {};
  if (typeof document !== 'object' || Array.isArray(document)) {
    throw new InputError(`The config file ${path} must hold names with values, such as "epochs: 10".`);
  }
  const config: Config = {};
  for (const [key, value] of Object.entries(document)) {
    const name = camelCase(key);
    if (!Object.hasOwn(schema.shape, name)) {
      const known = Object.keys(schema.shape).map(kebabCase).join(', ');
      throw new InputError(`The config file ${path} has the unknown key "${key}". Choose from: ${known}.`);
    }
    if (name in config) throw new InputError(`The config file ${path} sets ${kebabCase(name)} twice.`);
    if (value !== null) config[name] = value;
  }
  return config;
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
