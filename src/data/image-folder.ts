/** A folder of image files, decoded into memory. */
import { createHash } from 'node:crypto';
import type { Shape } from '../graph/ir.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { InputError, listSome } from '../support/errors.js';
import { range, roundTo } from '../support/numbers.js';
import { ignoreProgress } from '../support/progress.js';
import { checkConvertible, converted, GREY, RGB } from './convert.js';
import { FEWEST_IN_A_SPLIT, holdOutByClass, type Dataset, type Images, type LoadOptions } from './dataset.js';
import { decoderFor, type Decoded } from './decode.js';
import { layoutOf, type ImageFile } from './layout.js';
import type { Listing } from './listing.js';

type Example = Decoded & ImageFile;
type Outcomes = Map<ImageFile, Example | string>;

const MOST_BYTES = 4e9;
/** After this many images, the smallest of them stands for those to come, so that a refusal is quick. */
const TELLING_IMAGES = 16;
/** Enough to keep Node's thread pool busy while this thread takes results. */
const IN_FLIGHT = 16;
const REPORT_EVERY = 32;

/** Returns a function that takes the size of each next image, and throws once all cannot fit. */
function memoryGuard(folder: string, total: number, advice: string): (bytes: number) => void {
  let [seen, held, smallest] = [0, 0, Infinity];
  return (bytes) => {
    [seen, held, smallest] = [seen + 1, held + bytes, Math.min(smallest, bytes)];
    const needed = held + (seen >= TELLING_IMAGES ? (total - seen) * smallest : 0);
    if (needed <= MOST_BYTES) return;
    throw new InputError(
      `The ${total} images in ${folder} need at least ${roundTo(needed / 1e9, 3)} GB of memory, and the limit ` +
        `is ${MOST_BYTES / 1e9} GB. ${advice}`,
    );
  };
}

function checkSameSize(first: Example, other: Example): void {
  const [size, otherSize] = [first, other].map(({ shape }) => shape.slice(1));
  if (sameShape(size, otherSize)) return;
  throw new InputError(
    `The images differ in size: ${first.path} is ${formatShape(size)}, but ${other.path} is ` +
      `${formatShape(otherSize)}. Give the shape to convert them to, such as --input 3x64x64.`,
  );
}

async function decodeAll(
  folder: string,
  files: ImageFile[],
  { shape, unlabelled, onProgress = ignoreProgress }: LoadOptions,
): Promise<Outcomes> {
  const decode = await decoderFor(shape);
  const outcomes: Outcomes = new Map();
  // Only prune does without labels, and its model sets the size.
  const advice = unlabelled ? 'Use fewer images.' : 'Use fewer images, or a smaller --input.';
  const hold = memoryGuard(folder, files.length, advice);
  let first: Example | undefined;
  let next = 0;

  async function take(file: ImageFile): Promise<void> {
    const decoded = await decode(file.path);
    const outcome = typeof decoded === 'string' ? decoded : { ...decoded, ...file };
    outcomes.set(file, outcome);
    if (typeof outcome !== 'string') {
      if (!shape) checkSameSize((first ??= outcome), outcome);
      hold(outcome.pixels.length);
    }
    if (outcomes.size % REPORT_EVERY === 0 || outcomes.size === files.length)
      onProgress({ type: 'progress', stage: 'Reading images', done: outcomes.size, total: files.length });
  }

  const failures: unknown[] = [];
  await Promise.all(
    range(IN_FLIGHT).map(async () => {
      while (next < files.length && failures.length === 0)
        await take(files[next++]).catch((error) => failures.push(error));
    }),
  );
  if (failures.length > 0) throw failures[0];
  return outcomes;
}

function reportUnreadable(
  folder: string,
  files: ImageFile[],
  outcomes: Outcomes,
  { onProgress = ignoreProgress }: LoadOptions,
): void {
  const faults = files.flatMap((file) => {
    const outcome = outcomes.get(file);
    return typeof outcome === 'string' ? `${file.path}: ${outcome}` : [];
  });
  if (faults.length === files.length)
    throw new InputError(`No image in ${folder} can be read:\n${listSome(faults)}`);
  if (faults.length === 0) return;
  const message = `Left out ${faults.length} of ${files.length} images as unreadable:\n${listSome(faults)}`;
  onProgress({ type: 'warning', message });
}

function imagesOf(examples: Example[], shape: Shape): Images {
  return {
    count: examples.length,
    shape,
    read: (index) => ({ pixels: converted(examples[index], shape), label: examples[index].label }),
  };
}

function digestOf(splits: Example[][], shape: Shape): string {
  const hash = createHash('sha256').update(formatShape(shape));
  for (const examples of splits) {
    hash.update(`|${examples.length}`);
    for (const { label, digest } of examples) hash.update(`,${label}:${digest}`);
  }
  return hash.digest('hex');
}

export async function readImageFolder(listing: Listing, options: LoadOptions): Promise<Dataset> {
  const folder = listing.path;
  if (options.shape) checkConvertible(RGB, options.shape, folder);
  const { classNames, ...layout } = layoutOf(listing, options);
  const files = [layout.train, layout.validation ?? [], layout.test ?? []].flat();
  const outcomes = await decodeAll(folder, files, options);
  reportUnreadable(folder, files, outcomes, options);
  const readable = (split: ImageFile[]): Example[] =>
    split.map((file) => outcomes.get(file)!).filter((outcome) => typeof outcome !== 'string');

  let train = readable(layout.train);
  const present = new Set(train.map(({ label }) => label));
  const lost = classNames?.find((_, label) => !present.has(label));
  if (lost && !options.unlabelled)
    throw new InputError(`No training image of the class "${lost}" in ${folder} can be read.`);
  const [test, validation] = [layout.test, layout.validation].map((split) => {
    if (split) return readable(split);
    const { kept, held } = holdOutByClass(train);
    train = kept;
    return held;
  });
  if (Math.min(train.length, validation.length) < FEWEST_IN_A_SPLIT || test.length === 0) {
    throw new InputError(
      `${folder} has too few images: ${train.length} for training, ${validation.length} for validation and ` +
        `${test.length} for the test, where ${FEWEST_IN_A_SPLIT}, ${FEWEST_IN_A_SPLIT} and 1 are the least.`,
    );
  }
  const splits = [train, validation, test];
  const isGrey = splits.flat().every((example) => example.shape[0] === GREY);
  const shape = options.shape ?? train[0].shape.with(0, isGrey ? GREY : RGB);
  return {
    train: imagesOf(train, shape),
    validation: imagesOf(validation, shape),
    test: imagesOf(test, shape),
    classes: classNames?.length ?? 0,
    classNames,
    digest: digestOf(splits, shape),
  };
}
