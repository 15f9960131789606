/** A folder of IDX files, named as in MNIST. */
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { InputError, listSome } from '../../support/errors.js';
import { product, sum } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { decodeOnce, type Sink } from '../cache/store.js';
import { FEWEST_TRAINING_IMAGES, holdOutValidation, type Dataset, type LoadOptions } from '../dataset.js';
import { blocksOf, type Body } from '../files/bytes.js';
import type { Files } from '../files/listing.js';
import { checkCount, checkImageSize, MOST_CHANNELS } from '../limits.js';
import { checkConvertible, smallerForm, wantedShape } from '../pixels/convert.js';
import { imagesOf } from '../pixels/pictures.js';
import { openIdx, readIdx } from './idx.js';

const SPLIT_PREFIXES = { train: ['train'], test: ['t10k', 'test'] };
const KINDS = ['images', 'labels'] as const;

type Split = keyof typeof SPLIT_PREFIXES;
type Kind = (typeof KINDS)[number];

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

export function holdsIdx({ files }: Files): boolean {
  return SPLITS.some(
    (split) => candidates(files, split, 'images').length + candidates(files, split, 'labels').length > 0,
  );
}

/** The files of the set that `name` belongs to, since EMNIST has six in one folder. */
export function idxSetOf(name: string, folder: Files): Files {
  const prefixOf = (file: string): string => file.replace(/(train|t10k|test)[-_](images|labels).*$/i, '');
  return { ...folder, files: folder.files.filter((file) => prefixOf(file) === prefixOf(name)) };
}

function findFile({ path: folder, files }: Files, split: Split, kind: Kind): string {
  const distinct = candidates(files, split, kind);
  if (distinct.length === 1) return join(folder, distinct[0]);
  if (distinct.length > 1) {
    throw new InputError(
      `${folder} has several files of ${split} ${kind}. Name one of them as --data:\n${listSome(distinct)}`,
    );
  }
  const expected = `${SPLIT_PREFIXES[split][0]}-${kind}-idx${kind === 'images' ? 3 : 1}-ubyte`;
  throw new InputError(
    `The data folder ${folder} has no ${split} ${kind}: expected ${expected} or ${expected}.gz.`,
  );
}

interface IdxSplit {
  images: Body;
  count: number;
  shape: Shape;
  labels: Uint8Array;
  classes: number;
}

async function openSplit(folder: Files, split: Split, labelled: boolean): Promise<IdxSplit> {
  const path = findFile(folder, split, 'images');
  const labelPath = labelled ? findFile(folder, split, 'labels') : undefined;
  const images = await openIdx(path);
  const [count, height, width, channels = 1] = images.shape;
  if (images.shape.length < 3 || images.shape.length > 4 || channels > MOST_CHANNELS) {
    throw new InputError(
      `${path} must hold images as count x height x width, with up to ${MOST_CHANNELS} channels last, ` +
        `but its shape is ${formatShape(images.shape)}.`,
    );
  }
  const shape = [channels, height, width];
  checkCount(count, path);
  checkImageSize(shape, path);
  if (!labelPath) return { images, count, shape, labels: new Uint8Array(count), classes: 0 };
  const body = await openIdx(labelPath);
  if (!sameShape(body.shape, [count]))
    throw new InputError(
      `${path} has ${count} images, but ${labelPath} has ${formatShape(body.shape)} labels.`,
    );
  const { values: labels } = await readIdx(body);
  return { images, count, shape, labels, classes: 1 + labels.reduce((most, label) => Math.max(most, label)) };
}

function checkSplits(folder: string, [train, test]: IdxSplit[], shape?: Shape): void {
  const [trainPath, testPath] = [train, test].map(({ images }) => images.region.path);
  if (!shape && !sameShape(train.shape, test.shape)) {
    throw new InputError(
      `${trainPath} has images of ${formatShape(train.shape)}, but ${testPath} of ${formatShape(test.shape)}.`,
    );
  }
  if (train.count < FEWEST_TRAINING_IMAGES) {
    throw new InputError(
      `${trainPath} has ${train.count} images; training needs ${FEWEST_TRAINING_IMAGES} or more.`,
    );
  }
  if (train.classes === 1)
    throw new InputError(`Every training label in ${folder} is 0; there is nothing to learn.`);
  if (test.classes > train.classes) {
    throw new InputError(
      `The test labels in ${folder} go up to ${test.classes - 1}, but the training labels only to ${train.classes - 1}.`,
    );
  }
  if (shape)
    for (const split of [train, test]) checkConvertible(split.shape[0], shape, split.images.region.path);
}

/** Gives the digest. */
async function decode(
  splits: IdxSplit[],
  wanted: Shape,
  sink: Sink,
  onProgress: OnProgress,
): Promise<string> {
  const hash = createHash('sha256');
  await sink.expect(sum(splits.map(({ count, shape }) => count * Math.min(product(shape), product(wanted)))));
  for (const { images, shape, labels } of splits) {
    hash.update(images.shape.join());
    for await (const block of blocksOf(images, images.rowBytes, onProgress)) {
      hash.update(block);
      for (let at = 0; at < block.length; at += images.rowBytes)
        await sink.add(smallerForm({ shape, pixels: block.subarray(at, at + images.rowBytes) }, wanted));
    }
    hash.update(labels);
  }
  if (splits.some(({ shape }) => !sameShape(shape, wanted))) hash.update(formatShape(wanted));
  return hash.digest('hex');
}

export async function readIdxFolder(folder: Files, options: LoadOptions): Promise<Dataset> {
  const { unlabelled, onProgress = ignoreProgress } = options;
  // With only one of the two label files, the other was more likely lost than never there.
  const labelled =
    !unlabelled || SPLITS.some((split) => candidates(folder.files, split, 'labels').length > 0);
  const splits = [await openSplit(folder, 'train', labelled), await openSplit(folder, 'test', labelled)];
  const [train, test] = splits;
  const wanted = wantedShape(train.shape, options);
  checkSplits(folder.path, splits, options.shape && wanted);
  const names = SPLITS.flatMap((split) => KINDS.flatMap((kind) => candidates(folder.files, split, kind)));
  const { pictures, facts: digest } = await decodeOnce(
    {
      source: folder.path,
      files: names.map((name) => join(folder.path, name)),
      variant: ['idx', names[0], wanted],
      decode: (sink) => decode(splits, wanted, sink, onProgress),
    },
    onProgress,
  );
  return {
    ...holdOutValidation(imagesOf(pictures, train.labels, wanted)),
    test: imagesOf((index) => pictures(train.count + index), test.labels, wanted),
    classes: train.classes,
    digest,
  };
}
