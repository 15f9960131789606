/** Image files, whether folders or a list give their labels. */
import { createHash } from 'node:crypto';
import type { Shape } from '../../graph/ir.js';
import { formatShape, sameShape } from '../../graph/ops.js';
import { ifPossible, InputError, listSome } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { writeAtomic } from '../../support/write.js';
import { centreCropped, shapeBeforeCrop } from '../augment.js';
import { makeDataCacheFolder, sweep } from '../cache/folder.js';
import { cacheStem, decodeOnce, type Sink } from '../cache/store.js';
import type { Dataset, LoadOptions } from '../dataset.js';
import { checkConvertible, GREY, RGB, wantedShape } from '../pixels/convert.js';
import { splitImages } from '../pixels/pictures.js';
import { completeSplits, SPLITS } from '../splits.js';
import { checkOwnSize, decoderFor, type Decoded } from './decode.js';
import { ScaleTally } from './deep-images.js';
import type { ImageFile, Layout } from './layout.js';

interface Facts {
  /** The SHA-256 of each file, end to end. */
  digests: Uint8Array;
  /** Why files are unreadable, by their number. */
  faults: Map<number, string>;
  /** That of the first picture, with the most channels of any. */
  shape?: Shape;
  /** Said again whenever the cache is used. */
  warnings: string[];
}

interface Example {
  label: number;
  file: number;
  picture: number;
}

const DIGEST_BYTES = 32;
/** After this many images, the smallest of them stands for those to come, so that a refusal is quick. */
const TELLING_IMAGES = 16;
/** Enough to keep Node's thread pool busy while this thread takes results. */
const IN_FLIGHT = 16;
const REPORT_EVERY = 32;
const MOST_FAULTS_SHOWN = 10;

async function* decodedInOrder(paths: string[], most?: Shape): AsyncGenerator<[number, Decoded | string]> {
  const decode = await decoderFor(most);
  const coming = paths.slice(0, IN_FLIGHT).map(decode);
  for (let index = 0; index < paths.length; index++) {
    let outcome = await coming.shift()!;
    if (typeof outcome === 'string') {
      // libvips has one error message for all its threads, so the others may have cleared or replaced this one's.
      await Promise.all(coming);
      outcome = await decode(paths[index]);
    }
    if (index + IN_FLIGHT < paths.length) coming.push(decode(paths[index + IN_FLIGHT]));
    yield [index, outcome];
  }
}

function checkSameSize(...both: { path: string; shape: Shape }[]): void {
  const [size, otherSize] = both.map(({ shape }) => shape.slice(1));
  if (sameShape(size, otherSize)) return;
  throw new InputError(
    `The images differ in size: ${both[0].path} is ${formatShape(size)}, but ${both[1].path} is ` +
      `${formatShape(otherSize)}. Give the shape to convert them to, such as --input 3x64x64.`,
  );
}

async function decodeAll(paths: string[], sink: Sink, onProgress: OnProgress, most?: Shape): Promise<Facts> {
  if (!most) await checkOwnSize(paths.slice(0, TELLING_IMAGES));
  const digests = Buffer.alloc(DIGEST_BYTES * paths.length);
  const faults = new Map<number, string>();
  const scales = new ScaleTally();
  let first: { path: string; shape: Shape } | undefined;
  let [channels, smallest] = [GREY, Infinity];
  for await (const [index, outcome] of decodedInOrder(paths, most)) {
    const done = index + 1;
    if (typeof outcome === 'string') faults.set(index, outcome);
    else {
      const { shape, pixels, digest, scale } = outcome;
      if (scale) scales.add(paths[index], scale);
      first ??= { path: paths[index], shape };
      if (!most) checkSameSize(first, { path: paths[index], shape });
      [channels, smallest] = [Math.max(channels, shape[0]), Math.min(smallest, pixels.length)];
      if (done - faults.size === TELLING_IMAGES) await sink.expect((paths.length - faults.size) * smallest);
      digests.write(digest, DIGEST_BYTES * index, 'base64');
      await sink.add(outcome);
    }
    if (done % REPORT_EVERY === 0 || done === paths.length)
      onProgress({ type: 'progress', stage: 'Reading images', done, total: paths.length });
  }
  return { digests, faults, shape: first?.shape.with(0, channels), warnings: scales.warnings() };
}

/** A file can fail for a passing reason, such as a network drive that dropped out. */
async function stillUnreadable(paths: string[], most?: Shape): Promise<boolean> {
  if (paths.length === 0) return true;
  for await (const [, outcome] of decodedInOrder(paths, most)) if (typeof outcome !== 'string') return false;
  return true;
}

/** A list that is too long for the terminal is saved at `path`. */
async function describeFaults(lines: string[], total: number, path: string): Promise<string> {
  const message = `Left out ${lines.length} of ${total} images as unreadable:\n${listSome(lines, MOST_FAULTS_SHOWN)}`;
  if (lines.length <= MOST_FAULTS_SHOWN) return message;
  const pointer = ifPossible(() => {
    makeDataCacheFolder();
    writeAtomic(path, `${lines.join('\n')}\n`);
    return `, all named in ${path}`;
  });
  await sweep(path);
  return message + (pointer ?? '');
}

function digestOf(splits: Example[][], shape: Shape, { digests }: Facts): string {
  const hash = createHash('sha256').update(formatShape(shape));
  const bytes = Buffer.from(digests.buffer, digests.byteOffset, digests.length);
  for (const examples of splits) {
    hash.update(`|${examples.length}`);
    for (const { label, file } of examples)
      hash.update(`,${label}:${bytes.toString('base64', DIGEST_BYTES * file, DIGEST_BYTES * (file + 1))}`);
  }
  return hash.digest('hex');
}

/** `source` is the folder or the list that `layout` comes from. */
export async function readImageFiles(source: string, layout: Layout, options: LoadOptions): Promise<Dataset> {
  const { crop = 1, onProgress = ignoreProgress } = options;
  const wanted = options.keepsChannels ? options.shape?.with(0, RGB) : options.shape;
  const most = wanted && shapeBeforeCrop(wanted, crop);
  if (most) checkConvertible(RGB, most, source);
  const given = [layout.train, layout.validation, layout.test];
  const paths = given.flatMap((files) => files?.map(({ path }) => path) ?? []);
  const job = {
    source,
    files: paths,
    variant: ['images', most],
    decode: (sink: Sink) => decodeAll(paths, sink, onProgress, most),
    confirm: ({ faults }: Facts) =>
      stillUnreadable(
        [...faults.keys()].map((file) => paths[file]),
        most,
      ),
  };
  const { pictures, facts } = await decodeOnce(job, onProgress);

  const unreadable = [...facts.faults].map(([file, cause]) => ({ path: paths[file], cause }));
  const lines = unreadable.map(({ path, cause }) => `${path}: ${cause}`);
  if (!facts.shape) throw new InputError(`No image in ${source} can be read:\n${listSome(lines)}`);
  if (lines.length > 0) {
    const message = await describeFaults(lines, paths.length, `${cacheStem(job)}.unreadable.txt`);
    onProgress({ type: 'warning', message });
  }
  for (const message of facts.warnings) onProgress({ type: 'warning', message });

  let [next, picture] = [0, 0];
  const readable = ({ label }: ImageFile): Example[] => {
    const file = next++;
    return facts.faults.has(file) ? [] : [{ label, file, picture: picture++ }];
  };
  const [train = [], validation, test] = given.map((files) => files?.flatMap(readable));
  const present = new Set(train.map(({ label }) => label));
  const lost = layout.train.find(({ label }) => !present.has(label))?.label;
  if (lost !== undefined && !options.unlabelled) {
    const name = layout.classNames?.[lost] ?? lost;
    const causes = layout.train.flatMap(({ path, label }, file) =>
      label === lost ? `${path}: ${facts.faults.get(file)}` : [],
    );
    throw new InputError(
      `No training image of the class "${name}" in ${source} can be read:\n${listSome(causes)}`,
    );
  }

  const splits = completeSplits({ train, validation, test }, source);
  const shape = wantedShape(facts.shape, { ...options, shape: most });
  const images = splitImages(pictures, splits, shape);
  const isCropped = wanted && crop < 1;
  if (isCropped)
    for (const split of SPLITS) images[split] = centreCropped(images[split], wanted.with(0, shape[0]));
  return {
    ...images,
    ...(isCropped && { crop }),
    classes: layout.classNames?.length ?? layout.classes ?? 0,
    classNames: layout.classNames,
    digest: digestOf(splits, shape, facts),
    testFiles: splits[2].map(({ file }) => paths[file]),
    unreadable,
  };
}
