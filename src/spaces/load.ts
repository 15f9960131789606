/** What `--space` can name. */
import { existsSync } from 'node:fs';
import { InputError } from '../support/errors.js';
import { isFolder, readText } from '../support/files.js';
import { nearest } from '../support/suggest.js';
import { readSpace, SPACE_FORMAT } from './description.js';
import { importSpace } from './module.js';
import { SPACE_NAMES, spaceOf, type Space } from './registry.js';

/** Whether loading this space runs code. The name alone decides, here and in `loadSpace`. */
export function isSpaceModule(name: string): boolean {
  return /\.[cm]?[jt]s$/i.test(name);
}

/** Tells a space from the other files that a command may take, of which an architecture is JSON too. */
export function isSpaceFile(path: string): boolean {
  if (isSpaceModule(path) || /\.ya?ml$/i.test(path)) return true;
  return /\.json$/i.test(path) && existsSync(path) && readText(path, 'file').includes(`"${SPACE_FORMAT}"`);
}

/** For a command that a message suggests. */
export function spaceFlag(name: string): string {
  return `--space ${/^[\w./\\:-]+$/.test(name) ? name : `"${name}"`}`;
}

/** A built-in space, a space file or a space module. `others` are further names that the caller knows. */
export async function loadSpace(name: string, others: string[] = []): Promise<Space> {
  if (SPACE_NAMES.includes(name)) return spaceOf(name);
  if (isSpaceModule(name)) return importSpace(name);
  if (/\.\w|[/\\]/.test(name) || (existsSync(name) && !isFolder(name))) return readSpace(name);
  const known = [...SPACE_NAMES, ...others];
  const meant = nearest(name, known);
  throw new InputError(
    `Unknown space "${name}". ${meant ? `Did you mean "${meant}"?` : `Choose from ${known.join(', ')}, or name a file.`}`,
  );
}
