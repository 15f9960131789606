/** What a data folder holds, without the files that operating systems leave in it. */
import { readdirSync, realpathSync, statSync, type Dirent } from 'node:fs';
import { basename, join } from 'node:path';
import { ifPossible, InputError } from '../../support/errors.js';
import { causeOf } from '../../support/files.js';
import { checkCount } from '../limits.js';
import { checkAllowed } from './confinement.js';
import { kindOfFile } from './file-kinds.js';

export interface Files {
  path: string;
  /** Names, in order. */
  files: string[];
}

export interface Listing extends Files {
  /** Composed, since macOS may store the accents of the same name apart. */
  name: string;
  folders: Listing[];
  /** Those of `files` that are images, by their extension or their first bytes. */
  images: string[];
  /** Those that are neither images nor known strays. */
  unknown: string[];
}

const MOST_DEPTH = 64;
/** Links that fork and meet again make exponentially many paths out of a few folders. */
const MOST_VISITS = 100;
const HIDDEN = /^(\.|__MACOSX$|@eaDir$)/;
/** The bins and bookkeeping of drives and file servers. They are listed, since fingerprints cover their files. */
export const SYSTEM_FOLDER =
  /^(\$RECYCLE\.BIN|\$Recycle\.Bin|RECYCLER|System Volume Information|FOUND\.\d{3}|lost\+found|#(recycle|snapshot)|@Recycle|@Recently-Snapshot|Network Trash Folder)$/;

/** By code point, as Python sorts, so that classes get the labels that torchvision gives them. */
export function sortedByName<T>(items: readonly T[], nameOf: (item: T) => string): T[] {
  return items
    .map((item) => ({ item, key: Buffer.from(nameOf(item).normalize()) }))
    .sort((a, b) => Buffer.compare(a.key, b.key))
    .map(({ item }) => item);
}

/** Node reads a name in a legacy encoding with U+FFFD in it, and then cannot find the file. */
export function causeAt(path: string, error: unknown): string {
  const isMangled = path.includes('\uFFFD') && (error as NodeJS.ErrnoException).code === 'ENOENT';
  return isMangled ? 'its name is not UTF-8; rename it' : causeOf(error);
}

function kindOf(entry: Dirent, folder: string): 'file' | 'folder' | 'other' {
  try {
    const target = entry.isSymbolicLink() ? statSync(join(folder, entry.name)) : entry;
    return target.isFile() ? 'file' : target.isDirectory() ? 'folder' : 'other';
  } catch {
    // A broken link is reported when it is read.
    return 'file';
  }
}

function inFolder<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw new InputError(`Cannot read the data folder ${path}: ${causeAt(path, error)}.`);
  }
}

/** The names in one folder, without looking into its subfolders. */
export function listLevel(path: string): Files & { subfolders: string[] } {
  checkAllowed(path);
  const entries = inFolder(path, () => readdirSync(path, { withFileTypes: true }));
  const level = { path, files: [] as string[], subfolders: [] as string[] };
  for (const entry of sortedByName(entries, ({ name }) => name)) {
    const kind = HIDDEN.test(entry.name) ? 'other' : kindOf(entry, path);
    if (kind !== 'other') level[kind === 'file' ? 'files' : 'subfolders'].push(entry.name);
  }
  return level;
}

/** Follows links, except those that lead back to a folder above them. */
export function listFolder(root: string): Listing {
  const visits = new Map<string, number>();
  let entries = 0;
  function list(path: string, ancestors: string[]): Listing[] {
    const real = inFolder(path, () => realpathSync.native(path));
    if (ancestors.includes(real)) return [];
    if (ancestors.length > MOST_DEPTH)
      throw new InputError(
        `The folders in ${root} are nested deeper than the limit of ${MOST_DEPTH}: ${path}.`,
      );
    visits.set(real, (visits.get(real) ?? 0) + 1);
    if (visits.get(real)! > MOST_VISITS) {
      throw new InputError(
        `The links in ${root} lead to ${real} in more than ${MOST_VISITS} ways. Remove the repeated links.`,
      );
    }
    const { files, subfolders } = listLevel(path);
    checkCount((entries += files.length + subfolders.length), root, 'files');
    const folders = subfolders.flatMap((name) => {
      const inner = (): Listing[] => list(join(path, name), [...ancestors, real]);
      // As a rule, only the system may look into its own folders.
      return SYSTEM_FOLDER.test(name) ? (ifPossible(inner) ?? []) : inner();
    });
    for (const name of files) checkAllowed(join(path, name));
    const kinds = files.map((name) => kindOfFile(path, name));
    const [images, unknown] = ['image', 'unknown'].map((kind) => files.filter((_, at) => kinds[at] === kind));
    return [{ path, name: basename(path).normalize(), files, folders, images, unknown }];
  }
  return list(root, [])[0];
}

/** The paths of the images that lie in the folder itself. */
export function imagesIn({ path, images }: Listing): string[] {
  return images.map((name) => join(path, name));
}

export function imagesUnder(listing: Listing): string[] {
  return imagesIn(listing).concat(listing.folders.flatMap(imagesUnder));
}

export function unknownUnder({ path, unknown, folders }: Listing): string[] {
  return unknown.map((name) => join(path, name)).concat(folders.flatMap(unknownUnder));
}

export function hasImages({ images, folders }: Listing): boolean {
  return images.length > 0 || folders.some(hasImages);
}

export function imageFolders({ folders }: Listing): Listing[] {
  return folders.filter(hasImages);
}

/** Looks through folders that hold only one other, unless that is one of the `classes`. */
export function unwrapped(listing: Listing, classes: string[] = []): Listing {
  const inner = imageFolders(listing);
  const isWrapper = inner.length === 1 && listing.images.length === 0 && !classes.includes(inner[0].name);
  return isWrapper ? unwrapped(inner[0], classes) : listing;
}
