import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { crc32, deflateSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { loadDataset } from '../../src/data/load.js';
import { InputError } from '../../src/support/errors.js';
import { range } from '../../src/support/numbers.js';
import {
  all,
  counts,
  everything,
  folderOf,
  loaded,
  NUMBERED,
  painted,
  plain,
  put,
  SPLITS,
} from '../helpers/data.js';
import { saved, scratch } from '../helpers/files.js';

/** One grey pixel in a PNG whose bytes depend on no encoder. */
function png(grey, claimedSide = 1) {
  const word = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex');
  const chunk = (type, data) => {
    const body = Buffer.concat([Buffer.from(type), data]);
    return Buffer.concat([word(data.length), body, word(crc32(body))]);
  };
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', Buffer.concat([word(claimedSide), word(claimedSide), Buffer.from([8, 0, 0, 0, 0])])),
    chunk('IDAT', deflateSync(Buffer.from([0, grey]), { level: 0 })),
    chunk('IEND', Buffer.alloc(0)),
  ]);
}

describe('layouts', () => {
  test('classes are ordered as Python sorts them, and every image has its label and one split', async () => {
    const names = ['10', '2', 'Zebra', 'ant', 'train', 'é'];
    const data = await loaded(folderOf(Object.fromEntries(names.map((name) => [`./${name}`, 3]))));
    expect([data.classNames, data.classes, data.warnings]).toEqual([names, 6, []]);
    const found = everything(data).map(({ pixels, label }) => [pixels[0], label]);
    expect(found.sort(([a], [b]) => a - b)).toEqual(range(18).map((red) => [red, Math.floor(red / 3)]));
    expect(data.events.at(-1)).toMatchObject({ type: 'progress', done: 18, total: 18 });
  });

  test('held-out splits take a tenth of each class, and never its last image', async () => {
    const data = await loaded(folderOf({ a: 40, b: 4, c: 1 }));
    const perClass = (split) =>
      range(3).map((k) => all(data[split]).filter(({ label }) => label === k).length);
    expect(SPLITS.map(perClass)).toEqual([
      [32, 2, 1],
      [4, 1, 0],
      [4, 1, 0],
    ]);
  });

  test.each([
    [{ 'train/a': 5, 'train/b': 5, 'val/a': 2, 'val/b': 1, 'test/b': 4 }, [10, 3, 4]],
    [{ 'x/y/Train/a': 5, 'x/y/Train/b/deep': 5, 'x/y/TEST/a': 3 }, [8, 2, 3]],
    [{ 'train/a': 5, 'train/b': 5, 'valid/b': 3 }, [8, 3, 2]],
    [{ 'train/a': 5, 'train/b': 5 }, [6, 2, 2]],
    [{ 'seg_train/seg_train/a': 5, 'seg_train/seg_train/b': 5, 'seg_test/seg_test/b': 3 }, [8, 2, 3]],
    [{ 'set/a': 5, 'set/b': 5, '__MACOSX/set/a': 2 }, [6, 2, 2]],
  ])('%j has splits of %j', async (sizes, expected) => {
    const data = await loaded(folderOf(sizes));
    expect([counts(data), data.classNames, data.warnings]).toEqual([expected, ['a', 'b'], []]);
  });

  test('a class may be named like a split, and a split with one unknown folder is unsorted', async () => {
    const trains = await loaded(folderOf({ bullet_train: 4, steam_train: 4, test_tube: 4 }));
    expect(trains.events[0].message).toBe('3 classes: bullet_train, steam_train, test_tube');
    const data = await loaded(folderOf({ 'train/a': 5, 'train/b': 5, 'val/images': 3 }));
    expect([data.classNames, data.warnings]).toEqual([
      ['a', 'b'],
      [expect.stringContaining('is not sorted')],
    ]);
  });

  test('an album that cannot be read does not stop a pruning', async () => {
    const folder = folderOf({ 2021: 5, 2022: 5 }, { 'phone/1.heic': 'x' });
    expect(everything(await loaded(folder, { unlabelled: true }))).toHaveLength(10);
  });

  test('a split that lacks a class keeps the labels of training', async () => {
    const { test } = await loaded(folderOf({ 'train/a': 5, 'train/\u00e9': 5, 'test/e\u0301': 2 }));
    expect(all(test).map(({ label }) => label)).toEqual([1, 1]);
  });

  test.each([
    [{ '.': 10 }, [6, 2, 2]],
    [{ '.': 6, 'a/b': 2, c: 2 }, [6, 2, 2]],
    [{ a: 2, b: 2, c: 2, d: 2 }, [4, 2, 2]],
    [{ train: 8, test: 3 }, [6, 2, 3]],
    [{ 'train/a': 4, 'train/b': 4, 'val/a': 1, 'val/c': 2 }, [6, 3, 2]],
    [{ train2017: 8, val2017: 3 }, [6, 3, 2]],
  ])('%j has no labels, and is read only where that is allowed', async (sizes, expected) => {
    const folder = folderOf(sizes);
    const data = await loaded(folder, { unlabelled: true });
    expect([counts(data), data.classes, data.classNames]).toEqual([expected, 0, undefined]);
    expect(everything(data).every(({ label }) => label === 0)).toBe(true);
    await expect(loadDataset(folder)).rejects.toThrow(
      /not sorted into|too small for classes|is a class that/,
    );
  });

  test('whatever holds images and is left out is named', async () => {
    const sizes = { 'train/a': 5, 'train/b': 5, train: 1, test: 4, extra: 1 };
    const data = await loaded(folderOf(sizes, { 'train/c/notes.txt': '' }));
    expect(counts(data)).toEqual([6, 2, 2]);
    const text = data.warnings.join('\n');
    for (const name of [/extra$/m, /train.c$/m, /train.0\.png$/m, /test is not sorted/])
      expect(text).toMatch(name);
  });

  test('links are followed but not in circles, and hidden and stray files are ignored', async () => {
    const stray = { 'a/.DS_Store': 'x', 'a/._0.png': 'x', 'a/Thumbs.db': 'x', 'README.md': 'x' };
    const folder = folderOf({ a: 3, '.cache': 3 }, { ...stray, 'a/[1] LOUD.PNG': NUMBERED[9] });
    symlinkSync(folderOf({ '.': 3 }), join(folder, 'b'));
    symlinkSync(join(folder, 'a/0.png'), join(folder, 'a/link.png'));
    symlinkSync(folder, join(folder, 'a/circle'));
    const data = await loaded(folder);
    expect([everything(data).length, data.classNames, data.warnings]).toEqual([8, ['a', 'b'], []]);
  });

  test('the digest and the splits are those that stored checkpoints were made with', async () => {
    const files = Object.fromEntries(range(24).map((grey) => [`${'ab'[grey % 2]}/${grey}.png`, png(grey)]));
    const data = await loadDataset(folderOf({}, { ...files, 'a/12a.png': 'broken' }));
    const held = [data.validation, data.test].map((split) => all(split).map(({ pixels }) => pixels[0]));
    expect([data.digest, held]).toEqual([
      '165d4654b8115ef0dee3e03e9f9b69acf7df12cb8467cb1a79bbb88bfb85266f',
      [
        [8, 23],
        [14, 3],
      ],
    ]);
  });

  test('the digest follows the content, the labels and the shape, and not the place', async () => {
    const folder = folderOf({ a: 4, b: 4 });
    const copy = scratch('copy');
    cpSync(folder, copy, { recursive: true });
    const { digest } = await loadDataset(folder);
    expect((await loadDataset(copy)).digest).toBe(digest);
    put(copy, 'a/0.png', NUMBERED[50]);
    const others = [[copy], [folderOf({ a: 5, b: 3 })], [folder, { shape: [3, 5, 5] }]];
    for (const [path, options] of others) expect((await loadDataset(path, options)).digest).not.toBe(digest);
  });
});

describe('pixels', () => {
  async function pixelsOf(image, shape) {
    const bytes = await image.toBuffer();
    const files = Object.fromEntries(range(6).map((index) => [`${index}.jpg`, bytes]));
    const { train } = await loadDataset(folderOf({}, files), { shape, unlabelled: true });
    return { shape: train.shape, pixels: [...train.read(0).pixels] };
  }
  const BROWN = [150, 100, 60];

  test.each([
    ['JPEG', () => plain(BROWN).jpeg(), BROWN, 3],
    ['WebP', () => plain(BROWN).webp({ lossless: true }), BROWN, 0],
    ['GIF', () => plain(BROWN).gif(), BROWN, 0],
    ['CMYK', () => plain(BROWN).toColourspace('cmyk').jpeg(), BROWN, 12],
    ['16-bit colour', () => plain(BROWN).toColourspace('rgb16').png(), BROWN, 1],
    ['grey', () => plain([90]).toColourspace('b-w').png(), [90], 0],
    ['16-bit grey', () => plain([90]).toColourspace('grey16').png(), [90], 1],
    ['half transparent', () => plain([0, 100, 200, 128]).png(), [127, 177, 227], 1],
    ['half transparent grey', () => plain([0, 128]).toColourspace('b-w').png(), [127], 1],
    ['16-bit transparent', () => plain([0, 100, 200, 128]).toColourspace('rgb16').png(), [127, 177, 227], 2],
  ])('%s keeps its size and colour', async (_, image, colour, tolerance) => {
    const { shape, pixels } = await pixelsOf(image());
    expect([shape, pixels.length]).toEqual([[colour.length, 4, 4], 16 * colour.length]);
    colour.forEach((value, c) => expect(Math.abs(pixels[c] - value)).toBeLessThanOrEqual(tolerance));
  });

  test('an image is turned as its EXIF orientation says, before it is cropped', async () => {
    // Orientation 6 is a quarter turn clockwise, which brings the left edge to the top.
    const image = () =>
      painted(4, 2, (x) => [60 * x])
        .withMetadata({ orientation: 6 })
        .png();
    expect(await pixelsOf(image())).toEqual({ shape: [1, 4, 2], pixels: [0, 0, 60, 60, 120, 120, 180, 180] });
    expect((await pixelsOf(image(), [1, 2, 2])).pixels).toEqual([60, 60, 120, 120]);
  });

  test('colour and grey convert into each other', async () => {
    expect((await pixelsOf(plain([255, 0, 0]).png(), [1, 1, 2])).pixels).toEqual([76, 76]);
    expect((await pixelsOf(plain([90]).png(), [3, 1, 1])).pixels).toEqual([90, 90, 90]);
  });

  test.each([
    [96, 32, 8],
    [96, 32, 64],
    [24, 8, 16],
  ])('of %i x %i pixels, only the middle square is in %i px', async (width, height, side) => {
    const isInner = (x) => Math.abs(x + 0.5 - width / 2) < 0.8 * height;
    const image = painted(width, height, (x) => [isInner(x) ? 200 : 0]).png();
    expect((await pixelsOf(image, [1, side, side])).pixels).toEqual(Array(side * side).fill(200));
  });

  test('shrinking averages fine stripes, and picks neither colour', async () => {
    const { pixels } = await pixelsOf(painted(50, 50, (x) => [200 * (x % 2)]).png(), [1, 7, 7]);
    expect(pixels.every((value) => Math.abs(value - 100) < 20)).toBe(true);
  });

  test('mixed sizes and channels come in one shape, if one is given', async () => {
    const folder = folderOf({ a: 4, b: 4 }, { 'b/grey.png': await plain([90], 9).png().toBuffer() });
    const data = await loadDataset(folder, { shape: [3, 6, 5] });
    expect(everything(data).map(({ pixels }) => pixels.length)).toEqual(Array(9).fill(90));
    await expect(loadDataset(folder)).rejects.toThrow(/differ in size: .*9x9.*--input/);
  });
});

describe('bad data', () => {
  test('unreadable images are counted and named', async () => {
    const jpeg = await painted(64, 64, (x, y) => [(x * y * 37) % 256])
      .jpeg()
      .toBuffer();
    const folder = folderOf(
      { a: 4, b: 4 },
      {
        'a/cut.jpg': jpeg.subarray(0, jpeg.length >> 1),
        'a/empty.jpg': '',
        'b/page.png': '<html>404</html>',
      },
    );
    symlinkSync(join(folder, 'gone'), join(folder, 'b/link.png'));
    const data = await loaded(folder, { shape: [3, 4, 4] });
    expect(everything(data)).toHaveLength(8);
    expect(data.warnings).toEqual([
      expect.stringMatching(
        /4 of 12 .*\n.*cut.jpg: .*\n.*empty.jpg: it is empty\n.*link.png: it does not exist\n.*page.png: .*format/,
      ),
    ]);
  });

  test.each([
    ['an archive', () => saved('images.tar.gz', 'x'), /is an archive. Unpack it/],
    ['a folder with an archive', () => folderOf({}, { 'images.zip': 'x' }), /images.zip. Unpack it/],
    ['an empty folder', () => folderOf({}), /has no data/],
    ['no training split', () => folderOf({ 'val/a': 4, 'test/a': 4 }), /no train\//],
    [
      'two validation splits',
      () => folderOf({ train: 4, val: 2, valid: 2 }),
      /several folders for one split/,
    ],
    ['too few images', () => folderOf({ 'train/a': 1, 'train/b': 1, 'test/a': 1 }), /too few images: 2 for/],
    ['a class with no readable image', () => folderOf({ a: 4, b: 4 }, { 'c/1.bmp': 'BM' }), /the class "c"/],
    [
      'no readable image',
      () =>
        folderOf(
          {},
          Object.fromEntries(range(6).map((i) => [`${i % 2}/${i}.png`, 'version https://git-lfs'])),
        ),
      /No image in .*\n.*Git LFS/,
    ],
  ])('%s is refused', async (_, make, message) => {
    const error = await loadDataset(make()).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });

  test('a long list of unreadable images is saved whole', async () => {
    const broken = Object.fromEntries(range(25).map((index) => [`a/broken ${index}.jpg`, 'x']));
    const { warnings, unreadable } = await loaded(folderOf({ a: 4, b: 4 }, broken));
    const [, list] = /25 of 33 [^]*and 15 more, all named in (.*)$/.exec(warnings[0]);
    for (const name of Object.keys(broken)) expect(readFileSync(list, 'utf8')).toContain(name);
    expect(unreadable).toHaveLength(25);
  });

  test('an image whose header claims billions of pixels is named, not decoded', async () => {
    const data = await loaded(folderOf({ a: 4, b: 4 }, { 'a/bomb.png': png(0, 60_000) }));
    expect(data.warnings).toEqual([expect.stringMatching(/bomb.png: it exceeds pixel limit/)]);
  });

  test('images that are too large to keep their size are refused from their headers', async () => {
    // These have one pixel behind their headers, so decoding them would end in another error.
    const files = Object.fromEntries(
      range(12).map((index) => [`${'ab'[index % 2]}/${index}.png`, png(0, 8000)]),
    );
    await expect(loadDataset(folderOf({}, files))).rejects.toThrow(/0\.png is 8000x8000.* --input 3x224x224/);
  });

  test('a name in a legacy encoding is reported as such', async ({ skip }) => {
    if (process.platform !== 'linux') skip('other systems allow no such names');
    const folder = folderOf({ a: 4, b: 4 });
    const latin = (name) => Buffer.concat([Buffer.from(folder), Buffer.from(name, 'latin1')]);
    writeFileSync(latin('/a/café.png'), NUMBERED[9]);
    expect((await loaded(folder)).warnings).toEqual([
      expect.stringMatching(/caf.\.png: its name is not UTF-8/),
    ]);
    mkdirSync(latin('/é'));
    await expect(loadDataset(folder)).rejects.toThrow(/data folder .*: its name is not UTF-8/);
  });

  test('folders that nest too deeply, or fork through links without end, are refused', async () => {
    await expect(loadDataset(folderOf({ ['a/'.repeat(70)]: 1 }))).rejects.toThrow(
      /deeper than the limit of 64/,
    );
    const folder = folderOf(Object.fromEntries(range(40).map((level) => [`level${level}`, 1])));
    for (const level of range(39))
      for (const name of ['left', 'right'])
        symlinkSync(join(folder, `level${level + 1}`), join(folder, `level${level}`, name));
    await expect(loadDataset(folder)).rejects.toThrow(/in more than 100 ways/);
  });

  test('small images are held at their own size, however large the shape', async () => {
    const { train } = await loadDataset(folderOf({ a: 30, b: 30 }), { shape: [3, 6000, 6000] });
    expect(train.shape).toEqual([3, 6000, 6000]);
  });
});
