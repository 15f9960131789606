import { expect, test } from 'vitest';
import { counts, folderOf, loaded, refusal } from '../helpers/data.js';

const each = (names, sizesOf) => Object.assign({}, ...names.split(' ').map(sizesOf));
const flat = (names) => each(names, (name) => ({ [name]: 4 }));
const sorted = (names) =>
  each(names, (name, at) => ({ [`${name}/a`]: at ? 1 : 5, [`${name}/b`]: at ? 2 : 5 }));

test.each([
  ['train_imgs val_imgs', [8, 3, 2]],
  ['cifar10_train cifar10_test', [8, 2, 3]],
  ['seg_train seg_test', [8, 2, 3]],
  ['train dev', [8, 3, 2]],
  ['train dev test', [10, 3, 3]],
  ['TrainImages TestImages', [8, 2, 3]],
  ['traindata testdata', [8, 2, 3]],
  ['1_train 2_val 3_test', [10, 3, 3]],
  ['my-pets-train-v2 my-pets-dev-v2', [8, 3, 2]],
  ['train_augmented val', [8, 3, 2]],
  ['train val my_test', [10, 3, 3]],
])('%s are splits, and are announced', async (names, expected) => {
  const data = await loaded(folderOf(sorted(names)));
  expect([data.classNames, counts(data), data.warnings]).toEqual([['a', 'b'], expected, []]);
  for (const name of names.split(' ')) expect(data.notes[0]).toContain(`${name}/`);
});

test.each(['train val dev', 'train val test_old', 'train val train_old', 'seg_train seg_test seg_pred'])(
  'of %s, the last is left out and named',
  async (names) => {
    const data = await loaded(folderOf(sorted(names)));
    expect(data.classNames).toEqual(['a', 'b']);
    expect(data.warnings).toEqual([expect.stringMatching(`outside the splits.*\n.*${names.split(' ')[2]}$`)]);
  },
);

test.each([
  'bus car train',
  'bus car test train',
  'car dev train',
  'dev prod test',
  'freight_train test_tube',
  'test_tube train',
  'blood_test steam_train',
  'blood_test car train',
])('%s are classes', async (names) => {
  const data = await loaded(folderOf(flat(names)));
  expect([data.classNames, data.warnings]).toEqual([names.split(' '), []]);
});

test('classes that are sorted further stay classes', async () => {
  const data = await loaded(folderOf(sorted('car freight_train test_tube')));
  expect(data.classNames).toEqual(['car', 'freight_train', 'test_tube']);
});

test('splits without classes in them never become classes', async () => {
  for (const names of ['train_imgs val_imgs', 'train_images val_images train_masks val_masks']) {
    const folder = folderOf(flat(names));
    expect(await refusal(folder)).toMatch(/train_im.* are not sorted into/);
    expect(counts(await loaded(folder, { unlabelled: true }))).toEqual([2, 4, 2]);
  }
});

test.each([
  ['pets_train pets_test cars_train cars_test', /several folders for one split/],
  ['val_imgs test_imgs', /no train\//],
])('%s are refused', async (names, message) => {
  expect(await refusal(folderOf(sorted(names)))).toMatch(message);
});
