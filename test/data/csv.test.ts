import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { all, contentOf, counts, everything, folderOf, loaded, NUMBERED, refusal } from '../helpers/data.js';
import { saved } from '../helpers/files.js';

const csv = (rows, delimiter = ',') => `${rows.map((row) => row.join(delimiter)).join('\n')}\n`;
const utf16 = (text) => Buffer.from(text, 'utf16le');

/** The ways in which a table gets saved, none of which changes what it says. */
const SAVED = [
  ['as it is', (rows) => csv(rows)],
  ['with a BOM', (rows) => `\ufeff${csv(rows)}`],
  ['as UTF-16', (rows) => utf16(`\ufeff${csv(rows, '\t')}`)],
  ['as big-endian UTF-16', (rows) => utf16(`\ufeff${csv(rows)}`).swap16()],
  ['as UTF-16 without a BOM', (rows) => utf16(csv(rows))],
  ['with CRLF', (rows) => csv(rows).replaceAll('\n', '\r\n')],
  ['with CR, and none at the end', (rows) => csv(rows).trim().replaceAll('\n', '\r')],
  ['with semicolons', (rows) => csv(rows, ';')],
  ['with spaces', (rows) => csv(rows, ', ')],
  ['with a delimiter after each row', (rows) => csv(rows.map((row) => [...row, '']))],
  ['with quotes', (rows) => csv(rows.map((row) => row.map((cell) => `"${cell}"`)))],
  ['with empty rows', (rows) => `\n${csv(rows.flatMap((row) => [row, [], row.map(() => '')]))}`],
  ['with a title', (rows) => `My data, 2024\n\n${csv(rows, ';')}`],
  ['with a padded title', (rows) => csv([rows[0].map(() => '').with(0, 'My data'), ...rows])],
  ["with Excel's hint", (rows) => `sep=;\n${csv(rows, ';')}`],
  ['gzipped', (rows) => gzipSync(csv(rows))],
];

describe('pixel rows', () => {
  const random = new Random('pixel rows');
  const images = range(30).map(() => range(16).map(() => random.below(256)));
  const names = range(16).map((index) => `pixel${index}`);
  const body = images.map((pixels, index) => [index % 3, ...pixels]);
  const table = [['label', ...names], ...body];
  const last = (rows) => rows.map(([label, ...rest]) => [...rest, label]);
  const scaled = (write) =>
    body.map(([label, ...pixels]) => [label, ...pixels.map((value) => write(value / 255))]);
  const expected = images.map((pixels, index) => `${index % 3}:${pixels}`).sort();

  async function expectAll(content) {
    const data = await loaded(saved('data.csv', content));
    expect([data.train.shape, data.classes, data.warnings]).toEqual([[1, 4, 4], 3, []]);
    expect(contentOf(data.train, data.validation, data.test)).toEqual(expected);
    return data;
  }

  test.each(SAVED)('are read when saved %s', async (_, save) => {
    const digests = [];
    for (const rows of [table, body, last(table), last(body)])
      digests.push((await expectAll(save(rows))).digest);
    expect(new Set(digests).size).toBe(1);
  });

  test.each([
    [
      'decimal commas',
      csv(
        scaled((value) => value.toFixed(4).replace('.', ',')),
        ';',
      ),
    ],
    ['quoted decimal commas', csv(scaled((value) => `"${value.toFixed(4).replace('.', ',')}"`))],
    ['exponents', csv(body.map((row) => row.map((value) => value.toExponential(18))))],
    ["pandas' index and numbered columns", csv([['', ...range(17)], ...body.map((row, i) => [i, ...row])])],
    ['an id', csv([['Id', ...names, 'Class'], ...last(body).map((row, i) => [i, ...row])])],
    ['all pixels in one cell', csv([['emotion', 'pixels'], ...body.map(([y, ...x]) => [y, x.join(' ')])])],
    ['columns out of order', csv(table.map((row) => row.toReversed()))],
    ['a column of remarks', csv(table.map((row, line) => [...row, line ? 'checked' : 'Remark']))],
    ['labels such as 1E+00', csv([table[0], ...body.map((row) => row.with(0, `${row[0]}E+00`))])],
    ['a note over two lines', `"Exported\nby me"\n${csv(table)}`],
  ])('are read with %s', (_, content) => expectAll(content));

  test('a label column that is inferred is announced, and may hold names', async () => {
    const data = await expectAll(csv(last(body.map(([y, ...x]) => [['ant', 'bee', 'cat'][y], ...x]))));
    expect(data.classNames).toEqual(['ant', 'bee', 'cat']);
    expect(data.notes).toContain('The last column of data.csv is taken for the label');
  });

  test('a corner that is nearly always black is no label', async () => {
    const rows = body.map((row, index) => row.with(1, index === 7 ? 1 : 0));
    const data = await loaded(saved('data.csv', csv(last(rows))));
    expect(data.classes).toBe(3);
  });

  test('train.csv brings test.csv along, unless that has no labels', async () => {
    const train = { 'train.csv': csv(table.slice(0, 25)), 'sample_submission.csv': 'ImageId,Label\n1,0\n' };
    const folder = folderOf({}, { ...train, 'test.csv': csv([table[0], ...body.slice(24)]) });
    for (const path of [folder, join(folder, 'train.csv')])
      expect(all((await loaded(path)).test).map(({ pixels }) => [...pixels])).toEqual(images.slice(24));
    const kaggle = await loaded(folderOf({}, { ...train, 'test.csv': csv([names, ...images.slice(24)]) }));
    expect([counts(kaggle), kaggle.warnings]).toEqual([
      [18, 3, 3],
      [expect.stringMatching(/test .* no labels/)],
    ]);
  });

  test('a column can give the splits', async () => {
    const usage = (index) => (index < 20 ? 'Training' : index < 24 ? 'PublicTest' : 'PrivateTest');
    const rows = [[...table[0], 'Usage'], ...body.map((row, index) => [...row, usage(index)])];
    expect(counts(await expectAll(csv(rows)))).toEqual([20, 4, 6]);
  });

  test('rows without labels are read only where that is allowed, and --input gives another shape', async () => {
    const path = saved('data.csv', csv(images));
    expect(await refusal(path)).toMatch(/have no labels/);
    const data = await loaded(path, { unlabelled: true, shape: [1, 2, 8] });
    expect(contentOf(data.train, data.validation, data.test)).toEqual(
      images.map((pixels) => `0:${pixels}`).sort(),
    );
  });

  test('a line break that falls between two reads counts once', async () => {
    const top = csv(table).replaceAll('\n', '\r\n');
    const content = `${top}${' '.repeat(2 ** 18 - top.length - 1)}\r\n${body[0].with(3, 'x')}`;
    expect(await refusal(saved('data.csv', content))).toMatch(/Column 4 at line 33 /);
  });

  const changed = (line, change) => csv(table.with(line - 1, change(table[line - 1])));
  test.each([
    ['a short row', changed(9, (row) => row.slice(2)), /line 9 has 15 cells, where the table has 17/],
    ['a short first row', csv(body.with(0, body[0].slice(12))), /line 1 has 5 cells/],
    ['an empty pixel', changed(9, (row) => row.with(3, '')), /Column 4 at line 9 .* is empty/],
    ['a pixel of 300', changed(9, (row) => row.with(3, 300)), /pixel of 300 at line 9/],
    ['an empty label', changed(9, (row) => row.with(0, '')), /label is missing at line 9/],
    ['a label of N/A', changed(9, (row) => row.with(0, 'N/A')), /"N\/A" at line 9 .* missing value/],
    ['a slip in a label', changed(9, (row) => row.with(0, 'l')), /"l" at line 9 .* alone among numbers/],
    ['a second header', csv([...table, ...table]), /line 32 .* is "pixel0"/],
    ['an open quote', changed(9, (row) => row.with(0, '"1')), /opens on line 9 is never closed/],
    ['labels at both ends', csv(body.map((row) => row.with(16, row[0]))), /first or its last column/],
    ['no square', csv(body.map((row) => row.slice(0, 15))), /15 columns are no square.*--input/],
    ['two squares', csv(body.map((row) => [...row, ...row, ...row].slice(0, 49))), /with or without a label/],
    ['only a header', csv([table[0]]), /no rows/],
    [
      'Windows-1252',
      Buffer.from(
        changed(9, (row) => row.with(0, 'é')),
        'latin1',
      ),
      /Save it as "CSV UTF-8"/,
    ],
    ['a workbook inside', 'PK\x03\x04', /workbook/],
    ['a line without end', gzipSync('1,'.repeat(9e6)), /line 1 is longer than the limit/],
  ])('with %s are refused', async (_, content, message) => {
    expect(await refusal(saved('data.csv', content))).toMatch(message);
  });
});

describe('lists of files', () => {
  const CLASSES = ['cat', 'train', 'zèbre'];
  const body = range(12).map((index) => [`images/${index}.png`, CLASSES[index % 3]]);
  const table = [['path', 'label'], ...body];
  const listed = (content, extra = {}) => folderOf({ images: 12 }, { 'labels.csv': content, ...extra });
  const found = (data) =>
    everything(data)
      .map(({ pixels, label }) => [pixels[0], label])
      .sort(([a], [b]) => a - b);

  async function expectAll(path) {
    const data = await loaded(path);
    expect([data.classNames, data.warnings]).toEqual([CLASSES, []]);
    expect(found(data)).toEqual(range(12).map((index) => [index, index % 3]));
    return data;
  }

  test.each(SAVED)('are read when saved %s', async (_, save) => {
    for (const rows of [table, body]) await expectAll(listed(save(rows)));
  });

  test.each([
    ['Windows separators', body.map(([path, label]) => [`.\\${path.replace('/', '\\')}`, label])],
    ['the label first', table.map((row) => row.toReversed())],
    [
      'other names and columns',
      [['', 'File Name', 'width', 'Class'], ...body.map(([x, y], i) => [i, x, 4, y])],
    ],
    ['ids in a subfolder', [['id', 'kind'], ...body.map(([, label], index) => [index, label])]],
    ['accents apart', body.map((row, index) => row.map((cell) => cell.normalize(index % 2 ? 'NFD' : 'NFC')))],
  ])('are read with %s', (_, rows) => expectAll(join(listed(csv(rows)), 'labels.csv')));

  test('a column, or a second file, gives the splits', async () => {
    const rows = body.map((row, index) => [...row, index < 6 ? 'train' : index < 9 ? 'Val' : 'test']);
    for (const each of [rows, [['path', 'label', 'split'], ...rows]])
      expect(all((await expectAll(listed(csv(each)))).test).map(({ pixels }) => pixels[0])).toEqual([
        9, 10, 11,
      ]);
    const files = { 'train.csv': csv(table.slice(0, 9)), 'test.csv': csv(body.slice(8)) };
    expect((await expectAll(folderOf({ images: 12 }, files))).test.count).toBe(4);
  });

  test('a test without labels is replaced, with a warning', async () => {
    const files = { 'train.csv': csv(table), 'test.csv': 'path\nimages/0.png\n' };
    const data = await loaded(folderOf({ images: 12 }, files));
    expect([counts(data), data.warnings]).toEqual([[6, 3, 3], [expect.stringMatching(/test .* no labels/)]]);
  });

  test('missing, repeated and misspelt entries are named', async () => {
    const rows = [...table, ['gone.png', 'cat'], body[0], ['"a, é.png"', 'Cat'], ['images', 'cat']];
    const data = await loaded(listed(csv(rows), { ['a, é.png'.normalize('NFD')]: NUMBERED[20] }));
    expect(data.warnings).toEqual([
      expect.stringMatching(/only in case.*Cat, cat/),
      expect.stringMatching(/only once.*: Cat$/),
      expect.stringMatching(/more than once[^]*0.png/),
      expect.stringMatching(/2 of 16 .*\n.*gone.png: it does not exist\n.*images: it is not a regular file/),
    ]);
  });

  test('folders of classes win over a table beside them, which is pointed out', async () => {
    const data = await loaded(folderOf({ a: 4, b: 4 }, { 'meta.csv': 'a/0.png,x\n' }));
    expect([data.classNames, data.warnings]).toEqual([
      ['a', 'b'],
      [expect.stringMatching(/name it as --data:\n.*meta.csv/)],
    ]);
  });

  test.each([
    [
      'paths of another machine',
      body.map(([path, y]) => [`C:\\data\\${path}`, y]),
      /None of the first files.*C:/,
    ],
    ['no labels', body.map(([path]) => [path]), /have no labels/],
    [
      'two columns for the label',
      [['path', 'a', 'b'], ...body.map((row) => [...row, 1])],
      /"a", "b". Call the/,
    ],
    [
      'a misspelt split',
      [
        ['path', 'label', 'split'],
        [...body[0], 'tran'],
      ],
      /line 2 .* is "tran"/,
    ],
    ['a first row without its label', body.with(0, [body[0][0], '']), /label is missing at line 1/],
    ['a second header', [...table, ...table], /header is repeated at line 14/],
    [
      'a class only in the test',
      body.map((row, i) => [...row, i % 3 ? 'train' : 'test']),
      /"cat" at line 1 .* lack/,
    ],
  ])('with %s are refused', async (_, rows, message) => {
    expect(await refusal(listed(csv(rows)))).toMatch(message);
  });
});
