import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { openNumpy } from '../../src/data/numpy/npy.js';
import { packagePath } from '../../src/support/files.js';
import { contentOf, counts, loaded, refusal } from '../helpers/data.js';
import { saved, scratch } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const folder = scratch('arrays');
const at = (name) => join(folder, name);
const json = (name) => JSON.parse(readFileSync(at(name), 'utf8'));
let expected;

beforeEach(({ skip }) => {
  if (expected) return;
  const python = need('NumPy', skip);
  mkdirSync(folder);
  execFileSync(python, [packagePath('test/data/write-arrays.py'), folder]);
  expected = json('expected.json');
});

test('every element type, byte order, layout and version is read as NumPy lists it', async () => {
  const types = Object.entries(json('types.json'));
  expect(types).toHaveLength(42);
  for (const [name, rows] of types) {
    const array = await (await openNumpy(at(name)))[0].open();
    const found = [];
    for await (const row of array.rows()) found.push([...row]);
    expect([array.shape, found], name).toEqual([[2, 3, 4], rows]);
  }
});

test.each(['npy', 'npz'])('a large %s array in Fortran order comes row by row', async (extension) => {
  const array = await (await openNumpy(at(`large-fortran.${extension}`)))[0].open();
  let [next, wrong] = [0, 0];
  for await (const row of array.rows()) for (const value of row) if (value !== next++) wrong++;
  expect([next, wrong]).toEqual([2_200_000, 0]);
});

test.each([
  'keras.npz',
  'compressed.npz',
  'zip64.npz',
  'camel.npz',
  'loose',
  'loose/x_train.npy',
  'pair',
  'pair/train.npz',
  'kmnist',
  'kmnist/kmnist-train-imgs.npz',
  'nested',
])('%s gives its training and test images', async (name) => {
  const data = await loaded(at(name));
  expect([data.train.shape, data.classes, data.warnings]).toEqual([[3, 6, 8], 3, []]);
  expect(contentOf(data.train, data.validation)).toEqual(expected.colour.slice(0, 30).sort());
  expect(contentOf(data.test)).toEqual(expected.colour.slice(30).sort());
  expect(data.digest).toBe((await loaded(at('keras.npz'))).digest);
});

test('MedMNIST keeps its three splits', async () => {
  const data = await loaded(at('medmnist.npz'));
  expect(counts(data)).toEqual([25, 5, 10]);
  expect(contentOf(data.validation)).toEqual(expected.grey.slice(25, 30).sort());
});

test.each([
  ['dev-related/train.npz', 10, []],
  ['dev-other-name/train_data.npz', 3, []],
  ['dev-other-arrays/train.npz', 3, [/dev.npz is left out: .* other names and shapes/]],
  ['dev-no-images/train.npz', 3, [/dev.npz is left out/]],
  ['dev-twice/train.npz', 3, [/dev.npz is left out: .* own validation images/]],
])('%s takes the dev.npz beside it only if that is related', async (name, count, warnings) => {
  const data = await loaded(at(name), { shape: [3, 6, 8] });
  expect(data.validation.count).toBe(count);
  expect(data.warnings).toEqual(warnings.map((warning) => expect.stringMatching(warning)));
});

const COLOUR =
  'nchw fortran fortran-floats big-endian int64 float16 float-bytes one-hot strings byte-strings';

test.each([
  ...[...COLOUR.split(' '), 'positional', 'named'].map((name) => [name, 'colour', [3, 6, 8]]),
  ...['grey', 'grey-last', 'grey-first'].map((name) => [name, 'grey', [1, 6, 8]]),
  ['flat-grey', 'greySquare', [1, 6, 6]],
  ['flat-pixels', 'square', [3, 6, 6]],
  ['flat-planes', 'square', [3, 6, 6]],
])('%s.npz gives the %s images', async (name, kind, shape) => {
  const data = await loaded(at(`${name}.npz`));
  expect([data.train.shape, data.classes, data.warnings]).toEqual([shape, 3, []]);
  expect(contentOf(data.train, data.validation, data.test)).toEqual(expected[kind].toSorted());
  expect(data.classNames).toEqual(/strings|named/.test(name) ? ['ant', 'bee', 'éléphant'] : undefined);
});

test.each([
  ['flat-planes', /read as 3x6x6, one colour after the other/],
  ['float16', /1 is white/],
  ['positional', /arr_0\] is taken for images/],
  ['named', /not used:\n.*notes/],
  ['from-one', /1 of the 4 classes have no training image: 0/],
  ['no-test-labels', /test images .* have no labels/],
])('what is inferred about %s.npz is said', async (name, message) => {
  const { notes, warnings } = await loaded(at(`${name}.npz`));
  expect([...notes, ...warnings].join('\n')).toMatch(message);
});

test('--input settles a shape that the array leaves open', async () => {
  const data = await loaded(at('flat-oblong.npz'), { shape: [1, 6, 8] });
  expect(contentOf(data.train, data.validation, data.test)).toEqual(expected.grey.toSorted());
  expect((await loaded(at('tiny.npz'), { shape: [3, 3, 2] })).classes).toBe(3);
});

test('images without labels are read only where that is allowed', async () => {
  const data = await loaded(at('alone.npy'), { unlabelled: true });
  expect([data.classes, counts(data)]).toEqual([0, [32, 4, 4]]);
  expect(await refusal(at('alone.npy'))).toMatch(/have no labels. Name the arrays/);
});

test.each([
  ['noise', /do not show whether they hold one colour after the other/],
  ['tiny', /--input 3x3x2 or --input 3x2x3/],
  ['standardised', /pixel of -.* before they were normalised/],
  ['odd-scale', /fits neither 0..1 nor 0..255/],
  ['sixteen-bits', /at index 0 of .*must lie in 0..1 or 0..255/],
  ['nan', /pixel of NaN at index 33/],
  ['two-scales', /x_test\] lie in 0..1, but .*x_train\] in 0..255/],
  ['objects', /\[y\] is unusable: it holds pickled Python objects/],
  ['structured', /structured array/],
  ['complex', /its type is <c8/],
  ['short', /has 40 images, but .* has 39 labels/],
  ['multi-label', /not one-hot/],
  ['negative', /"-1" at index 0 .* is no class/],
  ['one-class', /nothing to learn/],
  ['channels', /up to 4 channels first or last/],
  ['empty', /holds no values/],
  ['twice', /several arrays that could be the same images/],
  ['unknown', /no array of train images[^]*\[a\]/],
])('%s.npz is refused', async (name, message) => {
  expect(await refusal(at(`${name}.npz`))).toMatch(message);
});

test('fractions are no classes', async () => {
  expect(await refusal(at('regression.npz'), { task: 'classification' })).toMatch(
    /"0.5" at index 1 .* is no class/,
  );
});

const edited = (bytes, from, to) => Buffer.from(bytes.toString('latin1').replace(from, to), 'latin1');

test.each([
  ['cut short', 'alone.npy', (bytes) => bytes.subarray(0, 1000), /promises 5760 values .* holds 872/],
  ['cut in its header', 'alone.npy', (bytes) => bytes.subarray(0, 40), /header is cut short/],
  [
    'lying',
    'alone.npy',
    (bytes) => edited(bytes, /\(40,(.*) {9}/, '(40000000000,$1'),
    /promises 5760000000000/,
  ],
  ['of a later version', 'alone.npy', (bytes) => bytes.with(6, 4), /version 4/],
  ['endless in its header', 'alone.npy', (bytes) => bytes.with(6, 2), /header claims \d+ bytes/],
  ['a web page', 'alone.npy', () => '<html>404</html>', /does not start with a NumPy header/],
  ['a pointer', 'keras.npz', () => 'version https://git-lfs.github.com/spec/v1', /git lfs pull/],
  ['a cut archive', 'keras.npz', (bytes) => bytes.subarray(0, 3000), /archive is cut short/],
  ['off by a bit', 'keras.npz', (bytes) => bytes.with(2000, bytes[2000] ^ 1), /checksum is wrong/],
])('a file that is %s is refused', async (_, name, damage, message) => {
  expect(await refusal(saved(name, damage(readFileSync(at(name)))), { unlabelled: true })).toMatch(message);
});
