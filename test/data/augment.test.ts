import sharp from 'sharp';
import { expect, test } from 'vitest';
import { copyCropped, randomCrop } from '../../src/data/augment.js';
import { orderedBatches, shuffledBatches } from '../../src/data/batches.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { folderOf, loaded, painted } from '../helpers/data.js';

test('random crops lie inside the image, with the stated areas and stretches', () => {
  const random = new Random('crops');
  const crops = range(2000).map(() => randomCrop(random, true));
  const expectSpan = (values, low, high) =>
    expectClose([Math.min(...values), Math.max(...values)], [low, high], 0.01);
  expectSpan(
    crops.map(({ height, width }) => height * width),
    0.5,
    1,
  );
  expectSpan(
    crops.map(({ height, width }) => width / height),
    3 / 4,
    4 / 3,
  );
  expectSpan(
    crops.flatMap(({ top, left, height, width }) => [top, left, top + height, left + width]),
    0,
    1,
  );
  expect(mean(crops.map(({ mirrored }) => Number(mirrored)))).toBeCloseTo(0.5, 1);
  expect(range(50).some(() => randomCrop(random, false).mirrored)).toBe(false);
});

test.for([false, true])('a crop of a slope has the values of its place, mirrored: %s', (mirrored) => {
  const slope = (x, y) => [4 * x, 5 * y, 2 * x + y];
  const pixels = Uint8Array.from(range(20 * 40).flatMap((at) => slope(at % 40, Math.floor(at / 40))));
  const into = new Float32Array(3 * 8 * 16);
  copyCropped({ pixels, shape: [3, 20, 40] }, into, [3, 8, 16], {
    top: 0.25,
    left: 0.1,
    height: 0.5,
    width: 0.6,
    mirrored,
  });
  const expected = range(8 * 16).flatMap((at) => {
    const [x, y] = [mirrored ? 15 - (at % 16) : at % 16, at >> 4];
    return slope(4 + (24 * (x + 0.5)) / 16 - 0.5, 5 + (10 * (y + 0.5)) / 8 - 0.5).map((value) => value / 255);
  });
  expectClose(into, expected, 1e-6);
});

test('a map moves with its image and keeps whole classes, and skipped batches change nothing', () => {
  const map = Float32Array.from(range(256), (at) => (at % 16 < 5 ? 0 : 2));
  const images = { count: 8, shape: [1, 16, 16], read: () => ({ pixels: map, map, label: 0 }) };
  const batches = (skipped) =>
    shuffledBatches(images, { batchSize: 4, augment: 'crop-flip' }, new Random('batches'), skipped);
  const [first, second] = batches(0);
  expect(new Set(first.targets)).toEqual(new Set([0, 2]));
  expect(first.targets).toEqual(first.inputs[0].values.map((value) => (value < 1 ? 0 : 2)));
  expect(second).not.toEqual(first);
  expect(batches(1).next().value).toEqual(second);
});

test('image files are cropped at the centre, and random crops reach the margin', async () => {
  const isMargin = (x, y) => Math.min(x, y) < 2 || Math.max(x, y) >= 18;
  const file = await painted(20, 20, (x, y) => (isMargin(x, y) ? [255, 0, 0] : [0, 10 * x, 10 * y]))
    .png()
    .toBuffer();
  const folder = folderOf(
    {},
    Object.fromEntries(range(20).map((index) => [`${index % 2}/${index}.png`, file])),
  );
  const data = await loaded(folder, { shape: [3, 16, 16], crop: 0.8 });
  const middle = await sharp(file).extract({ left: 2, top: 2, width: 16, height: 16 }).raw().toBuffer();
  const [{ inputs }] = orderedBatches(data.test, 1);
  expect([data.crop, data.test.shape]).toEqual([0.8, [3, 16, 16]]);
  expectClose(
    inputs[0].values,
    Float32Array.from(middle, (value) => value / 255),
  );
  const [batch] = shuffledBatches(data.train, { batchSize: 8, augment: 'crop' }, new Random('margin'));
  expect(batch.inputs[0].values.some((value, at) => at % 3 === 0 && value > 0.9)).toBe(true);
});
