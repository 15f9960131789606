/** What a data folder holds, without the files that operating systems leave in it. */
import { readdirSync, realpathSync, statSync, type Dirent } from 'node:fs';
import { basename, join } from 'node:path';
import { InputError } from '../support/errors.js';
import { causeOf } from '../support/files.js';

export interface Listing {
  path: string;
  /** Composed, since macOS may store the accents of the same name apart. */
  name: string;
  /** Names, in order. */
  files: string[];
  folders: Listing[];
}

const HIDDEN = /^(\.|__MACOSX$|@eaDir$)/;
/** Also formats that sharp cannot decode, so that such images are reported and not passed over as stray files. */
const IMAGE = /\.(jpe?g|jpe|jfif|png|webp|gif|tiff?|avif|hei[cf]|bmp|p[bgpn]m|jp2|jxl)$/i;

/** By code point, as Python sorts, so that classes get the labels that torchvision gives them. */
function sorted(entries: Dirent[]): Dirent[] {
  return entries
    .map((entry) => ({ entry, key: Buffer.from(entry.name.normalize()) }))
    .sort((a, b) => Buffer.compare(a.key, b.key))
    .map(({ entry }) => entry);
}

function kindOf(entry: Dirent, path: string): 'file' | 'folder' | 'other' {
  try {
    const target = entry.isSymbolicLink() ? statSync(path) : entry;
    return target.isFile() ? 'file' : target.isDirectory() ? 'folder' : 'other';
  } catch {
    // A broken link is reported when it is read.
    return 'file';
  }
}

/** Follows links, except those that lead back to one of the `ancestors`. */
export function listFolder(path: string, ancestors: string[] = []): Listing {
  const listing: Listing = { path, name: basename(path).normalize(), files: [], folders: [] };
  let entries: Dirent[];
  try {
    entries = readdirSync(path, { withFileTypes: true }).filter(({ name }) => !HIDDEN.test(name));
  } catch (error) {
    throw new InputError(`Cannot read the data folder ${path}: ${causeOf(error)}.`);
  }
  const trail = [...ancestors, realpathSync(path)];
  for (const entry of sorted(entries)) {
    const inner = join(path, entry.name);
    const kind = kindOf(entry, inner);
    if (kind === 'file') listing.files.push(entry.name);
    if (kind === 'folder' && !trail.includes(realpathSync(inner)))
      listing.folders.push(listFolder(inner, trail));
  }
  return listing;
}

/** The paths of the images that lie in the folder itself. */
export function imagesIn({ path, files }: Listing): string[] {
  return files.filter((name) => IMAGE.test(name)).map((name) => join(path, name));
}

export function imagesUnder(listing: Listing): string[] {
  return imagesIn(listing).concat(listing.folders.flatMap(imagesUnder));
}

export function hasImages({ files, folders }: Listing): boolean {
  return files.some((name) => IMAGE.test(name)) || folders.some(hasImages);
}
