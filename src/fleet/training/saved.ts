/** How the files of a run on workers name its inputs. */
import { resolve } from 'node:path';
import { isUrl } from '../../data/names.js';
import type { Config } from '../../options/config.js';
import { withTaskPath } from '../../options/task-list.js';
import { withPaths } from '../../options/option-paths.js';
import { savedQueue } from '../../options/sites.js';
import { only } from './settings.js';

export const DATA = ['data', 'tasks'];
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
  return { ...withPaths(options, (path) => resolve(path)), ...only(options, DATA), ...queue };
}
