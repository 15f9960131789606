/** A folder of IDX files, named as in MNIST. */
import { createHash, type Hash } from 'node:crypto';
import { join } from 'node:path';
import { formatShape, sameShape } from '../graph/ops.js';
import { InputError, listSome } from '../support/errors.js';
import { product } from '../support/numbers.js';
import { convertedImages } from './convert.js';
import {
  FEWEST_TRAINING_IMAGES,
  holdOutValidation,
  type Dataset,
  type Images,
  type LoadOptions,
} from './dataset.js';
import { readIdx } from './idx.js';
import type { Listing } from './listing.js';

const SPLIT_PREFIXES = { train: ['train'], test: ['t10k', 'test'] };
const MOST_CHANNELS = 4;

type Split = keyof typeof SPLIT_PREFIXES;
type Kind = 'images' | 'labels';

const SPLITS = Object.keys(SPLIT_PREFIXES) as Split[];

/** Goes by the names that MNIST, Fashion-MNIST, KMNIST and EMNIST use. */
function candidates(files: string[], split: Split, kind: Kind): string[] {
  const pattern = new RegExp(
    `(^|[-_])(${SPLIT_PREFIXES[split].join('|')})[-_]${kind}([-_.]idx\\d?([-_.]ubyte)?)?(\\.gz)?$`,
    'i',
  );
  const names = files.filter((name) => pattern.test(name));
  // torchvision leaves each archive beside its unpacked copy.
  return names.filter((name) => !(name.endsWith('.gz') && names.includes(name.slice(0, -3))));
}

export function holdsIdx({ files }: Listing): boolean {
  return SPLITS.some(
    (split) => candidates(files, split, 'images').length + candidates(files, split, 'labels').length > 0,
  );
}

function findFile({ path: folder, files }: Listing, split: Split, kind: Kind): string {
  const distinct = candidates(files, split, kind);
  if (distinct.length === 1) return join(folder, distinct[0]);
  if (distinct.length > 1) {
    throw new InputError(
      `${folder} has several files of ${split} ${kind}. Keep one of:\n${listSome(distinct)}`,
    );
  }
  const expected = `${SPLIT_PREFIXES[split][0]}-${kind}-idx${kind === 'images' ? 3 : 1}-ubyte`;
  throw new InputError(
    `The data folder ${folder} has no ${split} ${kind}: expected ${expected} or ${expected}.gz.`,
  );
}

function readSplit(
  folder: Listing,
  split: Split,
  labelled: boolean,
  hash: Hash,
): Images & { path: string; classes: number } {
  const path = findFile(folder, split, 'images');
  const labelPath = labelled ? findFile(folder, split, 'labels') : undefined;
  const images = readIdx(path);
  const [count, height, width, channels = 1] = images.shape;
  const labels = labelPath ? readIdx(labelPath) : { shape: [count], values: new Uint8Array(count) };
  if (images.shape.length < 3 || images.shape.length > 4 || channels > MOST_CHANNELS) {
    throw new InputError(
      `${path} must hold images as count x height x width, with up to ${MOST_CHANNELS} channels last, ` +
        `but its shape is ${formatShape(images.shape)}.`,
    );
  }
  if (!sameShape(labels.shape, [count])) {
    throw new InputError(
      `${path} has ${count} images, but ${labelPath} has ${formatShape(labels.shape)} labels.`,
    );
  }
  hash.update(images.shape.join()).update(images.values).update(labels.values);
  const shape = [channels, height, width];
  const size = product(shape);
  return {
    path,
    count,
    shape,
    classes: labelled ? 1 + labels.values.reduce((most, label) => Math.max(most, label)) : 0,
    read: (index) => ({
      pixels: images.values.subarray(index * size, (index + 1) * size),
      label: labels.values[index],
    }),
  };
}

export function readIdxFolder(listing: Listing, { shape, unlabelled }: LoadOptions): Dataset {
  const folder = listing.path;
  // With only one of the two label files, the other was more likely lost than never there.
  const labelled =
    !unlabelled || SPLITS.some((split) => candidates(listing.files, split, 'labels').length > 0);
  const hash = createHash('sha256');
  const [train, test] = SPLITS.map((split) => readSplit(listing, split, labelled, hash));
  if (!shape && !sameShape(train.shape, test.shape)) {
    throw new InputError(
      `${train.path} has images of ${formatShape(train.shape)}, but ${test.path} of ${formatShape(test.shape)}.`,
    );
  }
  if (train.count < FEWEST_TRAINING_IMAGES) {
    throw new InputError(
      `${train.path} has ${train.count} images; training needs ${FEWEST_TRAINING_IMAGES} or more.`,
    );
  }
  if (train.classes === 1)
    throw new InputError(`Every training label in ${folder} is 0; there is nothing to learn.`);
  if (test.classes > train.classes) {
    throw new InputError(
      `The test labels in ${folder} go up to ${test.classes - 1}, but the training labels only to ${train.classes - 1}.`,
    );
  }
  const wanted = shape ?? train.shape;
  if ([train, test].some((images) => !sameShape(images.shape, wanted))) hash.update(formatShape(wanted));
  return {
    ...holdOutValidation(convertedImages(train, wanted, train.path)),
    test: convertedImages(test, wanted, test.path),
    classes: train.classes,
    digest: hash.digest('hex'),
  };
}
