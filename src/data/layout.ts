/** Tells splits and classes from the way that images are sorted into folders. */
import { InputError, listSome } from '../support/errors.js';
import { ignoreProgress } from '../support/progress.js';
import type { LoadOptions } from './dataset.js';
import { describeClasses } from './labels.js';
import { hasImages, imagesIn, imagesUnder, type Listing } from './listing.js';
import { SPLIT_WORDS, type Splits } from './splits.js';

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

const SPLIT_NAMES = SPLIT_WORDS.map((word) => new RegExp(`^${word}$`, 'i'));
/** Such as seg_train and val2017. Classes can be named so too, as steam_train is, so one alone tells nothing. */
const LOOSE_SPLIT_NAMES = SPLIT_WORDS.map(
  (word) => new RegExp(`^([a-z]+[ _-])?${word}[ _-]?(\\d*|set|data|images)$`, 'i'),
);
/** One for each split. */
const FEWEST_IN_A_CLASS = 3;

function imageFolders({ folders }: Listing): Listing[] {
  return folders.filter(hasImages);
}

/** Looks through folders that hold only one other, unless that is one of the `classes`. */
function unwrapped(listing: Listing, classes: string[] = []): Listing {
  const inner = imageFolders(listing);
  const isWrapper = inner.length === 1 && imagesIn(listing).length === 0 && !classes.includes(inner[0].name);
  return isWrapper ? unwrapped(inner[0], classes) : listing;
}

function splitsOf(root: Listing, warn: Warn): Splits<Listing> {
  const folders = imageFolders(root);
  const counts = LOOSE_SPLIT_NAMES.map((pattern) => folders.filter(({ name }) => pattern.test(name)).length);
  const isLoose = counts[0] === 1 && Math.max(counts[1], counts[2]) === 1;
  const [train, validation, test] = (isLoose ? LOOSE_SPLIT_NAMES : SPLIT_NAMES).map((pattern) => {
    const found = folders.filter(({ name }) => pattern.test(name));
    if (found.length < 2) return found.at(0);
    throw new InputError(
      `${root.path} has several folders for one split. Keep one of:\n${listSome(found.map(({ name }) => name))}`,
    );
  });
  if (!train && validation && test) {
    throw new InputError(
      `${root.path} has ${validation.name}/ and ${test.name}/, but no train/ with images. Add it, or name one of them as --data.`,
    );
  }
  // A lone `train` with no classes in it is a class itself, as in CIFAR-100.
  if (!train || (!validation && !test && imageFolders(train).length < 2)) return { train: root };
  const others = folders.filter((folder) => ![train, validation, test].includes(folder));
  const outside = others.map(({ path }) => path).concat(imagesIn(root));
  if (outside.length > 0) warn(`These lie outside the splits, and are left out:\n${listSome(outside)}`);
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
  return !whyUnlabelled(splitsOf(unwrapped(listing), () => {}));
}

export function layoutOf(listing: Listing, { unlabelled, onProgress = ignoreProgress }: LoadOptions): Layout {
  const warn: Warn = (message) => onProgress({ type: 'warning', message });
  const splits = splitsOf(unwrapped(listing), warn);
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
