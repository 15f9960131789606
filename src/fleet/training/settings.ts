/** Which options of a run travel to a worker, and how the files of such a run name the others. */
import { resolve } from 'node:path';
import { z } from 'zod';
import { pruneOptions } from '../../commands/prune.js';
import { isUrl } from '../../data/names.js';
import { searchOptions } from '../../methods/registry.js';
import { only, withPaths, type Config } from '../../options/config.js';
import { optionsWith } from '../../options/options.js';
import { savedQueue } from '../../options/sites.js';
import { withTaskPath } from '../../options/task-list.js';
import { trainOptions } from '../../options/train-options.js';

export const COMMANDS = ['search', 'prune'] as const;
export type Command = (typeof COMMANDS)[number];

export const COMMAND_OPTIONS = { search: searchOptions, prune: pruneOptions };
/** The tasks of an interleaved search are runs of `train`. */
export const anyRun = z.object({ ...trainOptions.shape, ...pruneOptions.shape, ...searchOptions.shape });
/** The options that travel as they are. None names a file, a machine or code. */
export const SETTINGS = optionsWith(anyRun, ({ stays }) => !stays);

/** The options that tell of this machine's files and of the fleet. A worker's config has its own in their place. */
export function placesOf(schema: z.ZodObject): string[] {
  return optionsWith(schema, ({ stays }) => stays === 'machine');
}

function withoutDefault(option: z.ZodType): z.ZodType {
  return option instanceof z.ZodDefault ? withoutDefault(option.unwrap() as z.ZodType) : option;
}

/** It fills in no defaults, since some strategies have their own for what the user left out. */
export function settingsSchema(command: Command): z.ZodType<Config> {
  const shape = Object.entries(only(COMMAND_OPTIONS[command].shape, SETTINGS)).map(([name, option]) => [
    name,
    withoutDefault(option as z.ZodType).optional(),
  ]);
  return z.strictObject(Object.fromEntries(shape) as Record<string, z.ZodType>);
}

export const DATA = optionsWith(anyRun, ({ reads }) => reads === 'data' || reads === 'task');
/** Stands for the query of a URL, which may be a signature. */
export const HIDDEN_QUERY = '?***';

function hidden(name: string): string {
  return isUrl(name) ? name.replace(/\?.*/s, HIDDEN_QUERY) : name;
}

/** For options that have passed their schema. */
export function withoutQueries<T extends { data?: string; tasks?: string[] }>(options: T): T {
  const tasks = options.tasks?.map((item) => withTaskPath(item, hidden));
  return { ...options, ...(options.data && { data: hidden(options.data) }), ...(tasks && { tasks }) };
}

/** Paths become absolute, but the data keeps the name that the workers know it by. */
export function savedPlaces(options: Config): Config {
  const queue = typeof options.queue === 'string' && { queue: savedQueue(options.queue) };
  return { ...withPaths(anyRun, options, (path) => resolve(path)), ...only(options, DATA), ...queue };
}
