/** Finds the files that the cells of a table name. */
import { statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join } from 'node:path';
import { ifPossible, InputError, listSome } from '../../support/errors.js';
import { checkAllowed, isAllowed } from '../files/confinement.js';
import { listLevel } from '../files/listing.js';
import { splitNamedIn, type Split } from '../splits.js';
import { isImageName } from './cells.js';

/** Kaggle's tables often leave the extension out. */
const EXTENSIONS = ['.jpg', '.jpeg', '.png', '.tif', '.JPG', '.JPEG', '.PNG'];
const MOST_FOLDERS_TRIED = 50;

export type Locator = (cell: string) => string;

function isFile(path: string): boolean {
  checkAllowed(path);
  return ifPossible(() => statSync(path, { throwIfNoEntry: false })?.isFile()) ?? false;
}

function pathIn(folder: string, cell: string): string {
  const path = cell.trim().replaceAll('\\', '/');
  return isAbsolute(path) ? path : join(folder, path);
}

/** macOS may store the accents of a name apart where the table has them composed, or the other way round. */
function find(folder: string, cell: string): string | undefined {
  const spellings = [...new Set([cell, cell.normalize('NFC'), cell.normalize('NFD')])];
  const endings = isImageName(cell) ? [''] : [...EXTENSIONS, ''];
  return endings.flatMap((ending) => spellings.map((each) => pathIn(folder, each) + ending)).find(isFile);
}

/**
 * Paths start from the table's own folder. Where none is found from there, they start from the subfolder that has
 * them, as with `train.csv` beside `train_images/`. Gives nothing where no folder has any of the `cells`.
 */
export function locatorFor(
  table: string,
  cells: string[],
  split: Split,
): { locate: Locator; subfolder?: string } | undefined {
  const own = dirname(table);
  const from =
    (folder: string): Locator =>
    (cell) =>
      find(folder, cell) ?? pathIn(folder, cell);
  const hasAny = (folder: string): boolean => cells.some((cell) => find(folder, cell));
  if (hasAny(own)) return { locate: from(own) };
  const subfolders = listLevel(own).subfolders.slice(0, MOST_FOLDERS_TRIED);
  // An archive that is unpacked into a folder of its name gives train/train/.
  const found = subfolders
    .flatMap((name) => [name, join(name, name)])
    .filter((name) => isAllowed(join(own, name)) && hasAny(join(own, name)));
  const named = found.filter((name) => splitNamedIn(name) === split);
  const best = named.length > 0 ? named : found;
  if (best.length > 1) {
    throw new InputError(
      `The files that ${table} names are in several folders. Write their paths from the folder of ` +
        `${basename(table)}:\n${listSome(best)}`,
    );
  }
  return best.length === 1 ? { locate: from(join(own, best[0])), subfolder: best[0] } : undefined;
}
