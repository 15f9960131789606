/** Tells splits and classes from the way that images are sorted into folders. */
import { InputError, listSome } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import type { LoadOptions } from '../dataset.js';
import { hasImages, imageFolders, imagesIn, imagesUnder, unwrapped, type Listing } from '../files/listing.js';
import { describeClasses } from '../labels.js';
import { SPLITS, type Splits } from '../splits.js';
import { splitFoldersIn } from './split-folders.js';

export interface ImageFile {
  path: string;
  label: number;
}

export interface Layout extends Splits<ImageFile[]> {
  /** Absent where the images have no labels. */
  classNames?: string[];
  /** Where the labels are numbers without names. */
  classes?: number;
}

type Warn = (message: string) => void;

/** One for each split. */
const FEWEST_IN_A_CLASS = 3;

function splitsOf(root: Listing, onProgress: OnProgress): Splits<Listing> {
  const found = splitFoldersIn(root);
  if (!found) return { train: root };
  const { train, validation, test } = found;
  const roles = SPLITS.flatMap((split) => (found[split] ? `${found[split].name}/ (${split})` : []));
  onProgress({ type: 'note', message: `The splits are ${roles.join(', ')}` });
  const others = imageFolders(root).filter((folder) => ![train, validation, test].includes(folder));
  const outside = others.map(({ path }) => path).concat(imagesIn(root));
  if (outside.length > 0) {
    const message = `These lie outside the splits, and are left out:\n${listSome(outside)}`;
    onProgress({ type: 'warning', message });
  }
  const inner = unwrapped(train);
  const classes = imageFolders(inner).map(({ name }) => name);
  return {
    train: inner,
    validation: validation && unwrapped(validation, classes),
    test: test && unwrapped(test, classes),
  };
}

/** Whether most of the images lie in subfolders. */
function isSorted(split: Listing): boolean {
  return 2 * imagesIn(split).length < imagesUnder(split).length;
}

/** Why the subfolders cannot be classes, if so. */
function whyUnlabelled({ train, validation, test }: Splits<Listing>): string | undefined {
  const classes = new Set(imageFolders(train).map(({ name }) => name));
  if (classes.size < 2 || !isSorted(train))
    return `The images in ${train.path} are not sorted into two or more subfolders, one for each class`;
  const stranger = [validation, test]
    .flatMap((split) => (split && isSorted(split) ? imageFolders(split) : []))
    .find(({ name }) => !classes.has(name));
  if (stranger) return `${stranger.path} is a class that ${train.path} lacks`;
  const ample = imageFolders(train).filter((folder) => imagesUnder(folder).length >= FEWEST_IN_A_CLASS);
  if (!validation && !test && ample.length < 2)
    return `The subfolders of ${train.path} are too small for classes, which need ${FEWEST_IN_A_CLASS} images or more`;
  return undefined;
}

function labelled({ train, validation, test }: Splits<Listing>, warn: Warn): Layout {
  const classNames = imageFolders(train).map(({ name }) => name);
  const empty = train.folders.filter((folder) => !hasImages(folder)).map(({ path }) => path);
  if (empty.length > 0)
    warn(`These folders hold no images, and do not count as classes:\n${listSome(empty)}`);
  function filesOf(split: Listing | undefined): ImageFile[] | undefined {
    if (!split) return undefined;
    if (!isSorted(split)) {
      warn(`${split.path} is not sorted into classes. Training images are held out in its place.`);
      return undefined;
    }
    const loose = imagesIn(split);
    if (loose.length > 0)
      warn(`These images are in no class's folder, and are left out:\n${listSome(loose)}`);
    return imageFolders(split).flatMap((folder) => {
      const label = classNames.indexOf(folder.name);
      return imagesUnder(folder).map((path) => ({ path, label }));
    });
  }
  return { train: filesOf(train)!, validation: filesOf(validation), test: filesOf(test), classNames };
}

/** Whether the subfolders can be classes. */
export function isSortedIntoClasses(listing: Listing): boolean {
  return !whyUnlabelled(splitsOf(unwrapped(listing), ignoreProgress));
}

/** `unknown` are the files of other kinds. */
export function layoutOf(
  listing: Listing,
  unknown: string[],
  { unlabelled, onProgress = ignoreProgress }: LoadOptions,
): Layout {
  const warn: Warn = (message) => onProgress({ type: 'warning', message });
  if (unknown.length > 0) {
    const count = `${unknown.length} file${unknown.length > 1 ? 's' : ''}`;
    warn(`Left out ${count} of a kind that is not read as an image:\n${listSome(unknown)}`);
  }
  const splits = splitsOf(unwrapped(listing), onProgress);
  const reason = whyUnlabelled(splits);
  if (!reason) {
    const names = imageFolders(splits.train).map(({ name }) => name);
    onProgress({ type: 'note', message: describeClasses(names) });
    return labelled(splits, warn);
  }
  if (!unlabelled) throw new InputError(`${reason}.`);
  onProgress({ type: 'note', message: `${reason}, so no labels are used.` });
  const [train, validation, test] = [splits.train, splits.validation, splits.test].map(
    (split) => split && imagesUnder(split).map((path) => ({ path, label: 0 })),
  );
  return { train: train!, validation, test };
}
