import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { orderedBatches, shuffledBatches } from '../../src/data/batches.js';
import { encodeIdx } from '../../src/data/binary/idx.js';
import { loadDataset } from '../../src/data/load.js';
import { dataFor, problemOf } from '../../src/options/problem.js';
import { InputError } from '../../src/support/errors.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { fixture, scratch, stripesFolder } from '../helpers/files.js';

const [IMAGES, LABELS] = ['train-images-idx3-ubyte', 'train-labels-idx1-ubyte'];
const all = (images) => range(images.count).map((index) => images.read(index));
const idx = (shape, value = 1) =>
  encodeIdx({ shape, values: new Uint8Array(shape.reduce((a, b) => a * b)).fill(value) });

test('the bundled sample has 8,000 and 2,000 images in even classes, and no image is in two splits', async () => {
  const { train, validation, test, classes } = await loadDataset();
  expect([train.count, validation.count, test.count, classes]).toEqual([7200, 800, 2000, 10]);
  expect(train.shape).toEqual([1, 28, 28]);
  const perClass = (examples) =>
    range(10).map((wanted) => examples.filter(({ label }) => label === wanted).length);
  expect(perClass([...all(train), ...all(validation)])).toEqual(Array(10).fill(800));
  expect(perClass(all(test))).toEqual(Array(10).fill(200));
  expect(new Set([train, validation, test].flatMap(all).map(({ pixels }) => pixels.join())).size).toBe(
    10_000,
  );
});

test.each([
  ['gzipped', (path) => (writeFileSync(`${path}.gz`, gzipSync(readFileSync(path))), rmSync(path))],
  ['beside their archives', (path) => writeFileSync(`${path}.gz`, gzipSync(readFileSync(path)))],
  ['unpacked, but still named .gz', (path) => renameSync(path, `${path}.gz`)],
  ['named with a dot', (path) => renameSync(path, path.replace('-idx', '.idx'))],
  [
    'named as in EMNIST',
    (path) =>
      renameSync(
        path,
        path.replace(/(train|t10k)-(?=images|labels)/, 'emnist-digits-$1-').replace('t10k', 'test'),
      ),
  ],
])('the same data is read from files that are %s', async (_, change) => {
  const folder = stripesFolder();
  const { digest } = await loadDataset(folder);
  for (const name of readdirSync(folder)) change(join(folder, name));
  expect((await loadDataset(folder)).digest).toBe(digest);
});

test.each([
  ['missing', LABELS, null, /has no train labels: expected train-labels-idx1-ubyte/],
  ['empty', IMAGES, () => '', /train-images.*it is empty/],
  [
    'cut short',
    IMAGES,
    (bytes) => bytes.subarray(0, 1000),
    /promises 10240 values \(160x8x8\), but it holds 984/,
  ],
  ['cut inside its header', IMAGES, (bytes) => bytes.subarray(0, 9), /header is cut short/],
  ['a cut archive', IMAGES, (bytes) => gzipSync(bytes).subarray(0, 500), /gzip stream is cut short/],
  ['a web page', IMAGES, () => '<html>404</html>', /does not start with an IDX header/],
  ['of floats', IMAGES, (bytes) => bytes.with(2, 0x0d), /holds 32-bit floats/],
  ['labels in place of images', IMAGES, () => idx([160]), /must hold images.*its shape is 160/],
  ['short of labels', LABELS, () => idx([159]), /has 160 images, but .* has 159 labels/],
  ['of another image size', IMAGES, () => idx([160, 9, 8]), /images of 1x9x8, but .* of 1x8x8/],
  ['of one class', LABELS, () => idx([160], 0), /nothing to learn/],
  [
    'of a class that training lacks',
    't10k-labels-idx1-ubyte',
    () => idx([60], 7),
    /test labels .* go up to 7/,
  ],
])('a data file that is %s is refused', async (_, name, damage, message) => {
  const folder = stripesFolder();
  const path = join(folder, name);
  if (damage) writeFileSync(path, damage(readFileSync(path)));
  else rmSync(path);
  await expect(loadDataset(folder)).rejects.toThrow(InputError);
  await expect(loadDataset(folder)).rejects.toThrow(message);
});

test('IDX data keeps the digest that stored checkpoints hold, unless it is converted', async () => {
  const folder = stripesFolder();
  const digestAt = async (shape) => (await loadDataset(folder, { shape })).digest;
  const checkpoint = readFileSync(fixture('v1/train/checkpoint.safetensors'), 'latin1');
  expect(checkpoint).toContain(await digestAt(undefined));
  expect(checkpoint).toContain(await digestAt([1, 8, 8]));
  expect(checkpoint).not.toContain(await digestAt([3, 8, 8]));
});

test('IDX images are converted to a shape, and keep their labels and splits', async () => {
  const folder = stripesFolder();
  const [own, rgb, cropped] = await Promise.all(
    [undefined, [3, 8, 8], [1, 4, 8]].map((shape) => loadDataset(folder, { shape })),
  );
  for (const split of ['train', 'validation', 'test']) {
    const { pixels, label } = own[split].read(5);
    const tripled = Uint8Array.from([...pixels].flatMap((value) => [value, value, value]));
    expect(rgb[split].read(5)).toEqual({ pixels: tripled, label });
    expect(cropped[split].read(5)).toEqual({ pixels: Uint8Array.from(pixels.subarray(16, 48)), label });
  }
  await expect(loadDataset(folder, { shape: [4, 8, 8] })).rejects.toThrow(/to 4x8x8: they have 1 channel,/);
  await expect(loadDataset(folder, { shape: [1, 64] })).rejects.toThrow(/cannot feed an input of 1x64/);
});

test('IDX images without labels are read only where that is allowed', async () => {
  const folder = stripesFolder();
  expect((await loadDataset(folder, { unlabelled: true })).classes).toBe(3);
  for (const name of [LABELS, 't10k-labels-idx1-ubyte']) rmSync(join(folder, name));
  const { classes, train, test } = await loadDataset(folder, { unlabelled: true });
  expect([classes, train.count, test.count, train.read(7).label]).toEqual([0, 144, 60, 0]);
  await expect(loadDataset(folder)).rejects.toThrow(/has no train labels/);
});

test('IDX files are found inside the folders that torchvision makes', async () => {
  const root = scratch('data');
  mkdirSync(join(root, 'MNIST'), { recursive: true });
  renameSync(stripesFolder(), join(root, 'MNIST/raw'));
  expect((await loadDataset(root)).classes).toBe(3);
});

test("--input sets the data's shape, but cannot contradict a model's", async () => {
  const data = stripesFolder();
  expect(await problemOf({ data, input: '3x16x12' })).toEqual({
    input: [3, 16, 12],
    classes: 3,
    dense: false,
    regression: false,
  });
  expect((await dataFor({ data }, { shape: [3, 4, 4] })).test.shape).toEqual([3, 4, 4]);
  expect((await dataFor({ data, input: '3x4x4' }, { shape: [3, 4, 4] })).test.shape).toEqual([3, 4, 4]);
  await expect(dataFor({ data, input: '1x8x8' }, { shape: [3, 4, 4] })).rejects.toThrow(
    /--input is 1x8x8, but the model takes 3x4x4/,
  );
});

describe('batches', () => {
  /** One lit pixel of two channels, at row 4 and column 3. */
  const pixels = new Uint8Array(16 * 16 * 2);
  pixels.set([255, 51], (4 * 16 + 3) * 2);
  const images = { count: 10, shape: [2, 16, 16], read: (label) => ({ pixels, label }) };

  test('in order hold every image once, scaled to 0..1', () => {
    const batches = [...orderedBatches(images, 4)];
    expect(batches.map(({ labels }) => [...labels])).toEqual([
      [0, 1, 2, 3],
      [4, 5, 6, 7],
      [8, 9],
    ]);
    expect([...batches[2].inputs[0].values.filter(Boolean)]).toEqual([1, 0.2, 1, 0.2].map(Math.fround));
  });

  test('repeat no image within an epoch, and are shuffled again for the next', () => {
    const batches = shuffledBatches(images, { batchSize: 3, augment: 'none' }, new Random(0));
    const [first, second] = range(2).map(() => range(3).flatMap(() => [...batches.next().value.labels]));
    expect([new Set(first).size, new Set(second).size]).toEqual([9, 9]);
    expect(first).not.toEqual(second);
  });

  test.each([
    ['none', [4], [3]],
    ['shift', [3, 4, 5], [2, 3, 4]],
    ['shift-flip', [3, 4, 5], [2, 3, 4, 11, 12, 13]],
  ])('augmented by %s put a pixel in exactly the expected places', (augment, rows, columns) => {
    const batches = shuffledBatches(images, { batchSize: 1, augment }, new Random(0));
    const places = new Set(range(400).map(() => batches.next().value.inputs[0].values.indexOf(1) / 2));
    expect(places).toEqual(new Set(rows.flatMap((row) => columns.map((column) => 16 * row + column))));
  });
});

test('naming one IDX file picks its set among several', async () => {
  const [folder, other] = [stripesFolder(), stripesFolder({ classes: 2 })];
  for (const name of readdirSync(other)) renameSync(join(other, name), join(folder, `two-${name}`));
  await expect(loadDataset(folder)).rejects.toThrow(/several files of train images. Name one/);
  expect((await loadDataset(join(folder, IMAGES))).classes).toBe(3);
  expect((await loadDataset(join(folder, `two-${IMAGES}`))).classes).toBe(2);
});
