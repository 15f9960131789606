/** Derives a command's flags from its schema, and reads them back as its options. */
import type { Argv, Options } from 'yargs';
import { z } from 'zod';
import { layered, readConfig, type Config } from '../options/config.js';
import { flag, kebabCase, parseOptions, path } from '../options/options.js';
import { parseDecimal } from '../support/decimal.js';
import { scrubbed, withoutPassword } from '../support/secrets.js';
import { quoted } from '../support/text.js';

const terminalOptions = z.object({
  json: flag.default(false).describe('Print the result as one JSON value'),
  quiet: flag.default(false).describe('Print no progress or notes; warnings and errors remain'),
});
const configOption = z.object({
  config: path.optional().describe('YAML or JSON file of options, named as the flags; flags override it'),
});

interface Field {
  /** An option that takes a number or a word has `anyOf` instead. */
  type?: 'string' | 'integer' | 'number' | 'boolean' | 'array';
  anyOf?: Pick<Field, 'type'>[];
  description: string;
  default?: string | number | boolean;
  enum?: string[];
  items?: { enum?: string[] };
  positional?: string;
}

export function fieldsOf(schema: z.ZodObject): [string, Field][] {
  const all = schema.extend(configOption.shape).extend(terminalOptions.shape);
  return Object.entries(z.toJSONSchema(all).properties as Record<string, Field>);
}

export function flagNames(schema: z.ZodObject): string[] {
  return fieldsOf(schema).flatMap(([name, { positional }]) => (positional ? [] : kebabCase(name)));
}

function isNumeric({ type, anyOf = [] }: Pick<Field, 'type' | 'anyOf'>): boolean {
  return type === 'integer' || type === 'number' || anyOf.some(isNumeric);
}

/** Values stay text and defaults stay out of yargs: the schema judges them, together with the config file's. */
export function addFlags(parser: Argv, schema: z.ZodObject): Argv {
  for (const [name, field] of fieldsOf(schema)) {
    const describe = field.enum ? `${field.description}: ${field.enum.join(', ')}` : field.description;
    if (field.positional) {
      parser.positional(name, { type: 'string', describe });
      continue;
    }
    const kind: Options =
      field.type === 'boolean'
        ? { boolean: true }
        : { string: true, number: isNumeric(field), requiresArg: true };
    const isUnstated =
      field.default === undefined || field.default === false || describe.includes('[default: ');
    const defaultDescription = isUnstated ? undefined : String(field.default);
    parser.option(kebabCase(name), { ...kind, describe, defaultDescription });
  }
  return parser;
}

/** Text that is no number stays as it is, so that the error can quote it. */
function typed(value: unknown, field: Field): unknown {
  return (typeof value === 'string' && isNumeric(field) ? parseDecimal(value) : undefined) ?? value;
}

/** yargs reads `--switch=anything` as false. */
export function checkSwitches(args: string[], schema: z.ZodObject): void {
  for (const [name] of fieldsOf(schema).filter(([, { type }]) => type === 'boolean')) {
    const prefix = `--${kebabCase(name)}=`;
    const value = args.findLast((arg) => arg.startsWith(prefix))?.slice(prefix.length) ?? 'true';
    if (value !== 'true' && value !== 'false') parseOptions(z.object({ [name]: flag }), { [name]: value });
  }
}

/** Of a repeated flag that takes one value, the last counts, so that a script can override its own. */
export function overrideWarnings(argv: Config, schema: z.ZodObject): string[] {
  return fieldsOf(schema).flatMap(([name, { type }]) => {
    const values = [(argv[kebabCase(name)] ?? []) as string[]]
      .flat()
      .map((value) => quoted(scrubbed(withoutPassword(String(value)))));
    const dropped = [...new Set(values)].filter((value) => value !== values.at(-1));
    if (type === 'array' || dropped.length === 0) return [];
    return `--${kebabCase(name)} takes one value here, so ${values.at(-1)} replaces ${dropped.join(' and ')}.`;
  });
}

export function readFlags(
  argv: Config,
  schema: z.ZodObject,
): { options: Config } & z.output<typeof terminalOptions> {
  const fields = fieldsOf(schema);
  const given: Config = {};
  for (const [name, field] of fields) {
    const values = [argv[kebabCase(name)] ?? []].flat();
    if (values.length > 0) given[name] = field.type === 'array' ? values : values.at(-1);
  }
  const { config } = parseOptions(configOption, given);
  const all = layered(config ? readConfig(config, schema.extend(terminalOptions.shape), given) : {}, given);
  const options = fields
    .filter(([name]) => name in schema.shape)
    .map(([name, field]) => [name, typed(all[name], field)]);
  return { options: Object.fromEntries(options) as Config, ...parseOptions(terminalOptions, all) };
}
