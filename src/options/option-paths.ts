/** The options that hold paths. */
import { isUrl } from '../data/names.js';
import { isRemote } from '../hub/names.js';
import { profileNames } from '../runtime/profile.js';
import { ARCHITECTURE_NAMES, SPACE_NAMES } from '../spaces/registry.js';
import { withTaskPath } from './task-list.js';

/** The options with each path that is read changed. The name of something built in, a URL or a hub name is no path. */
export function withPaths(
  options: Record<string, unknown>,
  change: (path: string) => string,
  isFetched: (model: string) => boolean = isRemote,
): Record<string, unknown> {
  const unless = (names: string[]) => (name: string) => (names.includes(name) ? name : change(name));
  const unlessUrl = (data: string): string => (isUrl(data) ? data : change(data));
  const changes: Record<string, (value: string) => string> = {
    data: unlessUrl,
    tasks: (item) => withTaskPath(item, unlessUrl),
    space: unless(SPACE_NAMES),
    table: change,
    profile: unless(profileNames()),
    architecture: (name) => (isFetched(name) ? name : unless(ARCHITECTURE_NAMES)(name)),
    backbone: unless(ARCHITECTURE_NAMES),
    model: (name) => (isFetched(name) ? name : change(name)),
  };
  const result = { ...options };
  for (const [key, changed] of Object.entries(changes)) {
    const each = (value: unknown): unknown => (value && typeof value === 'string' ? changed(value) : value);
    if (key in result) result[key] = Array.isArray(result[key]) ? result[key].map(each) : each(result[key]);
  }
  return result;
}
