import { createHash, type Hash } from 'node:crypto';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { formatShape, sameShape } from '../graph/ops.js';
import { InputError, listSome } from '../support/errors.js';
import { causeOf, isFolder, packagePath } from '../support/files.js';
import { product } from '../support/numbers.js';
import { FEWEST_TRAINING_IMAGES, holdOutValidation, type Dataset, type Images } from './dataset.js';
import { readIdx } from './idx.js';

const SPLIT_PREFIXES = { train: ['train'], test: ['t10k', 'test'] };
const MOST_CHANNELS = 4;

type Split = keyof typeof SPLIT_PREFIXES;

/** Finds a file by the names that MNIST, Fashion-MNIST, KMNIST and EMNIST use. */
function findFile(folder: string, split: Split, kind: 'images' | 'labels'): string {
  const prefixes = SPLIT_PREFIXES[split];
  const pattern = new RegExp(
    `(^|[-_])(${prefixes.join('|')})[-_]${kind}([-_.]idx\\d?([-_.]ubyte)?)?(\\.gz)?$`,
    'i',
  );
  let names: string[];
  try {
    names = readdirSync(folder).filter((name) => !name.startsWith('.') && pattern.test(name));
  } catch (error) {
    throw new InputError(`Cannot read the data folder ${folder}: ${causeOf(error)}.`);
  }
  // torchvision leaves each archive beside its unpacked copy.
  const files = names.filter((name) => !isFolder(join(folder, name)));
  const distinct = files.filter((name) => !(name.endsWith('.gz') && files.includes(name.slice(0, -3))));
  if (distinct.length === 1) return join(folder, distinct[0]);
  if (distinct.length > 1) {
    throw new InputError(
      `${folder} has several files of ${split} ${kind}. Keep one of:\n${listSome(distinct)}`,
    );
  }
  const expected = `${prefixes[0]}-${kind}-idx${kind === 'images' ? 3 : 1}-ubyte`;
  throw new InputError(
    `The data folder ${folder} has no ${split} ${kind}: expected ${expected} or ${expected}.gz.`,
  );
}

function readSplit(folder: string, split: Split, hash: Hash): Images & { path: string; classes: number } {
  const [path, labelPath] = [findFile(folder, split, 'images'), findFile(folder, split, 'labels')];
  const [images, labels] = [readIdx(path), readIdx(labelPath)];
  const [count, height, width, channels = 1] = images.shape;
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
    classes: 1 + labels.values.reduce((most, label) => Math.max(most, label)),
    read: (index) => ({
      pixels: images.values.subarray(index * size, (index + 1) * size),
      label: labels.values[index],
    }),
  };
}

/** Reads a folder of IDX files, or the bundled sample of Fashion-MNIST. */
export function loadDataset(folder = packagePath('data/fashion-mnist-sample')): Dataset {
  if (existsSync(folder) && !isFolder(folder)) {
    throw new InputError(`--data ${folder} is a file. Name the folder that holds the four IDX files.`);
  }
  const hash = createHash('sha256');
  const [train, test] = [readSplit(folder, 'train', hash), readSplit(folder, 'test', hash)];
  if (!sameShape(train.shape, test.shape)) {
    throw new InputError(
      `${train.path} has images of ${formatShape(train.shape)}, but ${test.path} of ${formatShape(test.shape)}.`,
    );
  }
  if (train.count < FEWEST_TRAINING_IMAGES) {
    throw new InputError(
      `${train.path} has ${train.count} images; training needs ${FEWEST_TRAINING_IMAGES} or more.`,
    );
  }
  if (train.classes < 2)
    throw new InputError(`Every training label in ${folder} is 0; there is nothing to learn.`);
  if (test.classes > train.classes) {
    throw new InputError(
      `The test labels in ${folder} go up to ${test.classes - 1}, but the training labels only to ${train.classes - 1}.`,
    );
  }
  return { ...holdOutValidation(train), test, classes: train.classes, digest: hash.digest('hex') };
}
