import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { range } from '../../src/support/numbers.js';
import { all, everything, folderOf, loaded, NUMBERED, refusal } from '../helpers/data.js';

const lines = (rowAt, count = 12) => range(count).map(rowAt).join('\n');
const pet = (i) => ['cat', 'dog'][i % 2];
const listed = (text, extra = {}) =>
  join(folderOf({ images: 12 }, { 'list.csv': text, ...extra }), 'list.csv');
const reds = (images) => all(images).map(({ pixels }) => pixels[0]);
const BODY = lines((i) => `images/${i}.png,${pet(i)}`);

async function expectAll(text, extra = {}) {
  const data = await loaded(listed(text, extra));
  expect([data.classNames, data.warnings]).toEqual([['cat', 'dog'], []]);
  const found = everything(data).map(({ pixels, label }) => [pixels[0], label]);
  expect(found.sort(([a], [b]) => a - b)).toEqual(range(12).map((i) => [i, i % 2]));
  return data;
}

describe('titles', () => {
  const TITLES = [
    'Pets, 2024',
    'Pets, v2, by Ann',
    'Made,24,12,2024',
    'Pets, labels\nBy Ann, Oslo',
    '"Pets" set, v2',
  ];

  test.each(TITLES)('%j may stand above a list', async (title) => {
    for (const header of ['path,label\n', 'photo,kind\n', '']) await expectAll(`${title}\n${header}${BODY}`);
    await expectAll(`${title}\nid,kind\n${lines((i) => `${i},${pet(i)}`)}`);
  });

  test('a row of data is never taken for one, or for the header', async () => {
    for (const header of ['path,label\n', 'photo,kind\n', ''])
      await expectAll(header + BODY.replace('images/0.png', 'first'), { first: NUMBERED[0] });
    for (const header of ['path,label', 'photo,kind'])
      expect(await refusal(listed(`Pets, 2024\n${header}\n,cat\n${BODY}`))).toMatch(
        /path is missing at line 3/,
      );
  });
});

test.each([',', ';', '\t', '|'])('spaces around quoted cells do no harm with %j', async (delimiter) => {
  const row = (...cells) => cells.map((cell) => ` "${cell}" `).join(delimiter);
  const body = lines((i) => row(`images/${i}.png`, pet(i), `a ""b"" ${delimiter} c`));
  await expectAll(`${row('path', 'label', 'note')}\n${body}`);
});

describe('columns', () => {
  const withColumns = (names, cellsAt) =>
    `path,label,${names}\n${lines((i) => `images/${i}.png,${pet(i)},${cellsAt(i)}`)}`;

  test('those that are inferred or not used are announced', async () => {
    const split = (i) => (i < 8 ? 'train' : 'test');
    const bare = await expectAll(lines((i) => `${pet(i)},images/${i}.png,${split(i)}`));
    expect(bare.notes[0]).toBe(
      'In list.csv, the paths are in column 2, the labels in column 1, the splits in column 3',
    );
    const named = await expectAll(`id,photo,kind\n${lines((i) => `${i},images/${i}.png,${pet(i)}`)}`);
    expect(named.notes[0]).toBe(
      'In list.csv, the paths are in "photo", the labels in "kind". Not used: "id"',
    );
  });

  test.each([
    ['is_valid', ['0', '1'], 'validation'],
    ['is_valid', ['False', 'True'], 'validation'],
    ['isVal', ['no', 'yes'], 'validation'],
    ['is_test', ['0.0', '1.0'], 'test'],
    ['is_training', ['1', '0'], 'test'],
    ['is_training_image', ['TRUE', 'FALSE'], 'test'],
    ['is_train,is_test', ['1,0', '0,0'], 'validation'],
    ['is_valid,is_test', ['0,0', '0,1'], 'test'],
  ])('%s of %j gives the %s split', async (names, values, split) => {
    const data = await expectAll(withColumns(names, (i) => values[Number(i >= 9)]));
    expect(reds(data[split])).toEqual([9, 10, 11]);
    expect(data.notes[0]).toMatch(/" marks \w+ images.*, the rest are/);
  });

  test('flags that are unclear are refused', async () => {
    expect(await refusal(listed(withColumns('is_test', () => 2)))).toMatch(/"is_test" at line 2 .* is "2"/);
    expect(await refusal(listed(withColumns('is_valid,is_test', () => '1,1')))).toMatch(
      /Exactly one .* line 2/,
    );
  });

  test('unmarked rows keep the split of their file', async () => {
    const [header, ...rows] = withColumns('is_train', (i) => Number(i < 9)).split('\n');
    const table = (part) => [header, ...part].join('\n');
    const files = { 'train.csv': table(rows.slice(0, 9)), 'val.csv': table(rows.slice(9)) };
    expect(reds((await loaded(folderOf({ images: 12 }, files))).validation)).toEqual([9, 10, 11]);
  });

  test('a lone is_train is the label', async () => {
    const data = await loaded(listed(`path,is_train\n${lines((i) => `images/${i}.png,${i % 2}`)}`));
    expect([data.classes, data.notes[0]]).toEqual([2, expect.stringContaining('labels in "is_train"')]);
  });

  test('pixel rows take flags too', async () => {
    const rows = lines((i) => `${i % 2},${Number(i >= 9)},${i},200,9,9`);
    expect(reds((await loaded(listed(`label,is_test,p0,p1,p2,p3\n${rows}`))).test)).toEqual([9, 10, 11]);
  });
});

describe('numbers as labels', () => {
  const coded = (codes) =>
    listed(`path,label\n${lines((i) => `images/${i}.png,${codes[i % codes.length]}`)}`);

  test.each([
    '1.1 1.10 1.2',
    '1.1 1.10 other',
    '1 1.1 1.10',
    '12345678901234567890 12345678901234567891',
    '101 205',
    '99 205 1000',
    '4006381333931 5000112637922',
  ])('%s are classes, in that order', async (text) => {
    const codes = text.split(' ');
    const data = await loaded(coded(codes));
    expect([data.classes, data.classNames]).toEqual([codes.length, codes]);
    for (const { pixels, label } of everything(data)) expect(label).toBe(pixels[0] % codes.length);
  });

  test.each([
    ['1 2 3', 4],
    ['0 9', 10],
    ['0 1 1.0 0.00', 2],
    ['7 999', 1000],
  ])('%s keep their numbers', async (text, classes) => {
    expect(await loaded(coded(text.split(' ')))).toMatchObject({ classes, classNames: undefined });
  });

  test('measurements and a stray fraction are refused', async () => {
    for (const codes of [range(12).map((i) => i + 0.25), [0, 1, 0.5]])
      expect(await refusal(coded(codes))).toMatch(/is no class/);
  });

  test('among names, two spellings of one number are pointed out', async () => {
    expect((await loaded(coded(['01', '1', 'x']))).warnings.join()).toMatch(/one class: 01 and 1/);
  });
});
