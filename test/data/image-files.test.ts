import sharp from 'sharp';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { range } from '../../src/support/numbers.js';
import { everything, folderOf, loaded, NUMBERED, painted, plain, refusal } from '../helpers/data.js';
import { scratch } from '../helpers/files.js';

afterEach(() => vi.unstubAllEnvs());

/** Two pixels wide and uncompressed, with the sample type of the array. */
function tiff(values, channels = 1) {
  const type = values.constructor.name;
  const height = values.length / channels / 2;
  const tags = Object.entries({
    256: 2,
    257: height,
    258: 8 * values.BYTES_PER_ELEMENT,
    262: channels < 3 ? 1 : 2,
    273: 8,
    277: channels,
    278: height,
    279: values.byteLength,
    ...(channels % 2 === 0 && { 338: 2 }),
    339: type.startsWith('Float') ? 3 : type.startsWith('Int') ? 2 : 1,
  });
  const words = (...numbers) => Buffer.from(Uint32Array.from(numbers).buffer);
  return Buffer.concat([
    words(0x2a4949, 8 + values.byteLength),
    Buffer.from(values.buffer),
    Buffer.of(tags.length, 0),
    ...tags.map(([tag, value]) => words(Number(tag) + (4 << 16), 1, value)),
    words(0),
  ]);
}

const png16 = (...values) =>
  sharp(tiff(Uint16Array.from(values)))
    .toColourspace('grey16')
    .png()
    .toBuffer();
const copies = (bytes, extra = {}) =>
  folderOf({}, { ...Object.fromEntries(range(6).map((i) => [`${'ab'[i % 2]}/${i}.tif`, bytes])), ...extra });

describe('samples that are not bytes', () => {
  const [GREY, COLOUR] = [
    [0, 51, 102, 255],
    [0, 51, 102, 255, 204, 153],
  ];
  const unit = (values) => Float32Array.from(values, (value) => value / 255);

  test.each([
    ['grey floats in 0..1', tiff(unit(GREY)), GREY],
    ['grey floats in 0..255', tiff(Float32Array.from(GREY)), GREY],
    ['colour floats in 0..1', tiff(unit(COLOUR), 3), COLOUR],
    ['colour floats in 0..255', tiff(Float32Array.from(COLOUR), 3), COLOUR],
    ['floats with alpha', tiff(unit([0, 51, 102, 255, 9, 9, 9, 0]), 4), [0, 51, 102, 255, 255, 255]],
    ['grey int32', tiff(Int32Array.from(GREY)), GREY],
    ['colour uint32', tiff(Uint32Array.from(COLOUR), 3), COLOUR],
    ['grey int16', tiff(Int16Array.from(GREY)), GREY],
    ['uint16', tiff(Uint16Array.from(GREY, (value) => 257 * value)), GREY],
  ])('%s are read', async (_, bytes, expected) => {
    const { train, warnings } = await loaded(copies(bytes));
    expect([[...train.read(0).pixels], warnings]).toEqual([expected, []]);
  });

  test('floats are scaled before they are shrunk', async () => {
    const { train } = await loaded(copies(tiff(unit([102, 102, 102, 102]))), { shape: [1, 1, 1] });
    expect([...train.read(0).pixels]).toEqual([102]);
  });

  test.each([
    [Int32Array.of(0, 70000), /integers that run from 0 to 70000; scale them to 0..255/],
    [Int16Array.of(-1000, 3000), /run from -1000 to 3000/],
    [Float32Array.of(-1.5, 2), /floats that run from -1.5 to 2; scale them to 0..1 or 0..255/],
    [Float32Array.of(NaN, 1), /include NaN/],
    [Float64Array.of(0, 1), /64-bit pixels/],
  ])('%o is named with its cause', async (values, cause) => {
    expect(await refusal(copies(tiff(values)))).toMatch(cause);
    expect(await refusal(folderOf({ a: 4, b: 4 }, { 'c/1.tif': tiff(values) }))).toMatch(cause);
  });

  test('12 bits in a 16-bit PNG get a warning, from the cache too', async () => {
    vi.stubEnv('TRIMTAB_CACHE_DIR', scratch('cache'));
    vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '0');
    const folder = copies(await png16(0, 4095));
    for (const data of [await loaded(folder), await loaded(folder)])
      expect(data.warnings).toEqual([
        expect.stringMatching(/6 of the 6 16-bit .* up to 4095, as 12-bit data/),
      ]);
  });

  test('one dark image among bright ones gets no warning', async () => {
    const folder = copies(await png16(0, 60000), { 'a/night.png': await png16(0, 4095) });
    expect((await loaded(folder)).warnings).toEqual([]);
  });

  test('floats on two scales, or on neither, get a warning', async () => {
    const mixed = copies(tiff(unit(GREY)), { 'a/odd.tif': tiff(Float32Array.from(GREY)) });
    expect((await loaded(mixed)).warnings).toEqual([expect.stringMatching(/0..1, but 1, such as .*odd.tif/)]);
    const dim = copies(tiff(Float32Array.of(0, 3.5)));
    expect((await loaded(dim)).warnings).toEqual([expect.stringMatching(/only up to 3.5/)]);
  });
});

describe('files with no extension or an odd one', () => {
  test('are read if they are images', async () => {
    const files = {
      'a/scan': 'jpeg',
      'a/1.jpg_large': 'webp',
      'b/2.0': 'tiff',
      'c/x': 'gif',
      'c/y.img': 'avif',
    };
    const extra = { 'c/z.png?w=4': NUMBERED[9] };
    for (const [name, format] of Object.entries(files))
      extra[name] = await plain([9, 99, 199]).toFormat(format).toBuffer();
    const data = await loaded(folderOf({ a: 4, b: 4 }, extra));
    expect([everything(data).length, data.classNames, data.warnings]).toEqual([14, ['a', 'b', 'c'], []]);
  });

  test('are otherwise counted and named, unless they are known strays', async () => {
    const strays = [
      '.DS_Store',
      'Thumbs.db',
      'desktop.ini',
      '0.txt',
      '0.xml',
      'LICENSE',
      '0.png:Zone.Identifier',
    ];
    const extra = { 'a/0.png.bak': NUMBERED[0], 'a/scan.dcm': 'x', 'b/blob': 'x' };
    for (const name of strays) extra[`a/${name}`] = 'x';
    const data = await loaded(folderOf({ a: 4, b: 4 }, extra));
    expect(data.warnings).toEqual([expect.stringMatching(/3 files .*\n.*0.png.bak\n.*scan.dcm\n.*blob$/)]);
    expect(data.digest).toBe((await loaded(folderOf({ a: 4, b: 4 }))).digest);
    expect(await refusal(folderOf({}, { 'a/scan.dcm': 'x' }))).toMatch(/no format that is read:\n.*scan.dcm/);
  });
});

test('each damaged image has its own cause, however many are decoded at once', async () => {
  const image = painted(64, 64, (x, y) => [(x * y * 37) % 256]);
  const [jpeg, png] = [await image.jpeg().toBuffer(), await image.png().toBuffer()];
  const kinds = [jpeg.subarray(0, jpeg.length >> 1), jpeg, png.subarray(0, png.length >> 1), jpeg];
  const files = Object.fromEntries(
    range(120).map((i) => [`${i}.${i % 4 === 2 ? 'png' : 'jpg'}`, kinds[i % 4]]),
  );
  const { unreadable } = await loaded(folderOf({}, files), { unlabelled: true });
  expect(unreadable).toHaveLength(60);
  for (const { path, cause } of unreadable)
    expect(cause).toMatch(
      path.endsWith('jpg') ? /^it is damaged.*: premature end of JPEG/ : /^it is damaged(?!.*JPEG)/,
    );
});
