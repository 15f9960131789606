import { join } from 'node:path';
import { expect, test } from 'vitest';
import { range } from '../../src/support/numbers.js';
import { all, counts, folderOf, loaded, refusal } from '../helpers/data.js';

/** In image `i`, red is the column, green the row, and blue `i`. */
function records(count, labelsOf) {
  const planes = (i) =>
    [(at) => at % 32, (at) => at >> 5, () => i].flatMap((value) => range(1024).map(value));
  return Buffer.from(range(count).flatMap((i) => [...labelsOf(i), ...planes(i)]));
}

const batch = records(6, (i) => [i % 3]);
const TEN = {
  ...Object.fromEntries(range(5).map((index) => [`data_batch_${index + 1}.bin`, batch])),
  'test_batch.bin': batch,
  'batches.meta.txt': 'airplane\r\nautomobile\r\nbird\r\n\r\n',
  'readme.html': '',
};

test('CIFAR-10 is found by its folder, the one around it, or a file', async () => {
  const wrapped = Object.entries(TEN).map(([name, bytes]) => [`cifar-10-batches-bin/${name}`, bytes]);
  const root = folderOf({}, Object.fromEntries(wrapped));
  for (const path of ['', 'cifar-10-batches-bin', 'cifar-10-batches-bin/data_batch_1.bin']) {
    const data = await loaded(join(root, path));
    expect([counts(data), data.classNames, data.warnings]).toEqual([
      [27, 3, 6],
      ['airplane', 'automobile', 'bird'],
      [],
    ]);
    const pixels = Uint8Array.from(range(1024).flatMap((at) => [at % 32, at >> 5, 4]));
    expect(data.test.read(4)).toEqual({ pixels, label: 1 });
  }
});

test('CIFAR-100 gives its fine labels', async () => {
  const bytes = records(12, (i) => [19, i % 4]);
  const names = { 'fine_label_names.txt': 'apple\nfish\nbaby\nbear\n', 'coarse_label_names.txt': 'a\nb\n' };
  const data = await loaded(folderOf({}, { 'train.bin': bytes, 'test.bin': bytes, ...names }));
  expect(data.classNames).toEqual(['apple', 'fish', 'baby', 'bear']);
  expect(all(data.test).map(({ pixels, label }) => [pixels[2], label])).toEqual(
    range(12).map((i) => [i, i % 4]),
  );
});

test('missing batches are named', async () => {
  const data = await loaded(folderOf({}, { 'data_batch_1.bin': batch, 'test_batch.bin': batch }));
  expect([data.classes, data.warnings]).toEqual([3, [expect.stringMatching(/lacks data_batch_2.bin, /)]]);
});

test.each([
  ['a cut batch', { ...TEN, 'test_batch.bin': batch.subarray(9) }, /test_batch.bin .* 3073-byte records/],
  [
    'a label without a name',
    { ...TEN, 'test_batch.bin': batch.with(3073, 9) },
    /"9" at index 1 of .*test_batch/,
  ],
  ['only a test', { 'test_batch.bin': batch }, /neither data_batch_1.bin nor train.bin/],
  ['the pickles of CIFAR-10', { 'py/data_batch_1': '\x80', 'py/batches.meta': '' }, /Python version.*binary/],
  ['the pickles of CIFAR-100', { train: '', test: '', meta: '' }, /Python version.*binary/],
  ['two formats', { ...TEN, 'train.csv': '' }, /several formats/],
])('%s is refused', async (_, files, message) => {
  expect(await refusal(folderOf({}, files))).toMatch(message);
});
