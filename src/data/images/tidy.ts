/** Brings a folder of images into the usual form: without what is no part of the set, and with its splits on top. */
import { readFileSync, statSync } from 'node:fs';
import { join, relative } from 'node:path';
import { ifPossible, listSome } from '../../support/errors.js';
import { grouped, range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import {
  hasImages,
  imageFolders,
  imagesIn,
  imagesUnder,
  SYSTEM_FOLDER,
  unwrapped,
  type Listing,
} from '../files/listing.js';
import { SPLITS, type Split } from '../splits.js';
import { splitOfFolder } from './split-folders.js';

/** Is given the path of each thing that is left out, or read in another way. */
type Found = (path: string) => void;

const COMPARED_FILES = 9;
/** As Windows, macOS and browsers name a second one. */
const COPY_ENDING = /( ?\(\d+\)|( -)? copy( \(?\d+\)?)?| \d+)$/i;

export function withoutSystemFolders(listing: Listing, found?: Found): Listing {
  const folders = listing.folders.flatMap((folder) => {
    if (!SYSTEM_FOLDER.test(folder.name)) return withoutSystemFolders(folder, found);
    if (hasImages(folder)) found?.(folder.path);
    return [];
  });
  return { ...listing, folders };
}

/** Several folders as one, under the path of the first. */
function joined([first, ...others]: Listing[]): Listing {
  if (others.length === 0) return first;
  const gathered = (list: 'images' | 'unknown'): string[] =>
    first[list].concat(
      others.flatMap((other) => other[list].map((name) => relative(first.path, join(other.path, name)))),
    );
  const folders = [first, ...others].flatMap((each) => each.folders);
  return { ...first, images: gathered('images'), unknown: gathered('unknown'), folders };
}

/** A copy from macOS can put a name with its accents apart beside the same name with them composed. */
function withTwinsJoined(listing: Listing, found: Found): Listing {
  const folders = [...grouped(listing.folders, ({ name }) => name).values()];
  for (const [first, twin] of folders) if (twin) found(first.path);
  return { ...listing, folders: folders.map((twins) => withTwinsJoined(joined(twins), found)) };
}

/** Whether most of a few images of `copy` lie at the same place in `original` too, byte for byte. */
function repeats(copy: Listing, original: Listing): boolean {
  const paths = imagesUnder(copy);
  const count = Math.min(COMPARED_FILES, paths.length);
  const same = range(count).filter((index) => {
    const path = paths[Math.floor((index * paths.length) / count)];
    const twin = join(original.path, relative(copy.path, path));
    return ifPossible(
      () =>
        statSync(twin).size === statSync(path).size &&
        statSync(twin).isFile() &&
        readFileSync(twin).equals(readFileSync(path)),
    );
  });
  return 2 * same.length > count;
}

interface Ancestor {
  listing: Listing;
  /** The names of its subfolders with images. */
  names: Set<string>;
}

/** A copy has the other subfolders of its original too, which a class that was sorted out of loose images lacks. */
function isCopyOf(folder: Listing, { listing, names }: Ancestor): boolean {
  const shared = folder.folders.filter(({ name }) => names.has(name)).length;
  const isAlike =
    names.size > 1 ? shared > 0 && 2 * shared >= names.size - 1 : listing.images.length > 0 || shared > 0;
  return isAlike && repeats(folder, listing);
}

/** Without the folders that repeat one above them, or one beside them of which they are named a copy. */
function withoutCopies(listing: Listing, found: Found, above: Ancestor[] = []): Listing {
  const own = imageFolders(listing);
  const ancestors = [...above, { listing, names: new Set(own.map(({ name }) => name)) }];
  const byName = new Map(own.map((folder) => [folder.name, folder]));
  const folders = listing.folders.flatMap((folder) => {
    // Splits are often copied out of the classes that lie beside them.
    if (splitOfFolder(folder) && !COPY_ENDING.test(folder.name)) return withoutCopies(folder, found);
    const namesake = COPY_ENDING.test(folder.name)
      ? byName.get(folder.name.replace(COPY_ENDING, ''))
      : undefined;
    const isCopy =
      (namesake && repeats(folder, namesake)) || ancestors.some((each) => isCopyOf(folder, each));
    if (isCopy) found(folder.path);
    if (isCopy) return [];
    const rest = withoutCopies(folder, found, ancestors);
    return byName.has(folder.name) && !hasImages(rest) ? [] : rest;
  });
  return { ...listing, folders };
}

/** Like `unwrapped`, but also past a few images beside the one folder that holds the set. */
function pastPreviews(listing: Listing, found: Found): Listing {
  const outer = unwrapped(listing);
  const [only, ...others] = imageFolders(outer);
  if (!only || others.length > 0) return outer;
  const previews = imagesIn(outer);
  const inner = pastPreviews(only, (path) => previews.push(path));
  if (imageFolders(inner).length < 2 || 2 * previews.length > imagesUnder(inner).length) return outer;
  previews.forEach((path) => found(path));
  return inner;
}

/** Turns `ant/train` and `ant/test` into `train/ant` and `test/ant`. A class without splits is for training. */
function withSplitsOnTop(root: Listing, found: Found): Listing {
  const classes = imageFolders(root);
  const splitIn = (owner: Listing) => (folder: Listing) => splitOfFolder(folder, owner.name);
  const splits = classes.map((owner) => imageFolders(owner).map(splitIn(owner)));
  const isSplit = splits.map((own) => own.includes('train') && own.every(Boolean));
  const hasOthers = splits.flat().some((split) => split && split !== 'train');
  if (classes.length < 2 || 2 * isSplit.filter(Boolean).length <= classes.length || !hasOthers) return root;
  if (classes.filter((folder) => splitOfFolder(folder, '')).length > 1) return root;
  found(root.path);
  const partOf = (owner: Listing, split: Split): Listing[] => {
    const parts = imageFolders(owner).filter((folder) => (splitIn(owner)(folder) ?? 'train') === split);
    const part = { ...owner, folders: parts, images: split === 'train' ? owner.images : [] };
    return hasImages(part) ? [part] : [];
  };
  const folders = SPLITS.map((name) => ({
    name,
    path: join(root.path, '*', name),
    folders: classes.flatMap((owner) => partOf(owner, name)),
    files: [],
    images: [],
    unknown: [],
  }));
  return { ...root, folders };
}

const STEPS: [
  step: (listing: Listing, found: Found) => Listing,
  type: 'note' | 'warning',
  message: string,
][] = [
  [
    withoutSystemFolders,
    'warning',
    'These folders belong to the operating system, and their images are left out',
  ],
  [
    withTwinsJoined,
    'note',
    'Each of these is there twice, with its accents stored in two ways, and counts as one folder',
  ],
  [withoutCopies, 'warning', 'These folders are copies of others, and are left out'],
  [pastPreviews, 'note', 'These images lie beside the folder of the classes, and are left out'],
  [withSplitsOnTop, 'note', 'The splits lie inside the classes of'],
];

/** Says what it changes, and nothing where the folder has the usual form. */
export function tidied(listing: Listing, onProgress: OnProgress): Listing {
  return STEPS.reduce((before, [step, type, message]) => {
    const paths: string[] = [];
    const after = step(before, (path) => paths.push(path));
    if (paths.length > 0) onProgress({ type, message: `${message}:\n${listSome(paths)}` });
    return after;
  }, listing);
}
