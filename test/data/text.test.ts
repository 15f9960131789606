import { cpSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { orderedBatches } from '../../src/data/batches.js';
import { paddingOf } from '../../src/data/padding.js';
import { Tokenizer } from '../../src/data/text/tokenizer.js';
import { modelFile as fetchModel } from '../../src/hub/models.js';
import { skimOnnxFile } from '../../src/onnx/file.js';
import { shapesFromData } from '../../src/options/free-sizes.js';
import { takenByInputs } from '../../src/options/preprocessing.js';
import { tokenizerFor } from '../../src/options/text.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { all, counts, everything, folderOf, loaded, put, refusal } from '../helpers/data.js';
import { fixture, saved, scratch } from '../helpers/files.js';
import { mockHub } from '../helpers/hub.js';
import { floats, input, modelFile, node } from '../helpers/onnx-models.js';
import { BERT, BERT_TOKENIZER, reviews, reviewsFolder, tableOf } from '../helpers/texts.js';

const PYTHON = JSON.parse(readFileSync(fixture('text/ids.json'), 'utf8'));
const tokenizer = await Tokenizer.read(BERT_TOKENIZER);
const INPUTS = ['input_ids', 'attention_mask', 'token_type_ids'];

function taken({ names = INPUTS, length = 12, ...more } = {}) {
  const inputs = names.map((name) => ({ name, type: 'int64', shape: [1, length] }));
  return { ...takenByInputs({ name: 'model', inputs }), tokenizer, ...more };
}

const contentOf = (data) =>
  everything(data)
    .map(({ text, label }) => `${data.classNames?.[label] ?? label}:${text.text}`)
    .sort();

test.each(Object.keys(PYTHON))(
  "%s gives the ids and types of Python's tokenizers, whole and cut",
  async (name) => {
    const own = await Tokenizer.read(fixture(`text/${name}`));
    for (const { text, pair, most, ids, types } of PYTHON[name])
      expect({ text, pair, ...own.encode({ text, pair: pair ?? undefined }, most) }).toEqual({
        text,
        pair,
        ids,
        types,
      });
  },
);

test('each input gets its part of a pair, padded to the length of the model', async () => {
  const cases = PYTHON['bert/tokenizer.json'].filter(({ most, pair }) => most === 200 && pair);
  const { text, pair, ids, types } = cases[0];
  const table = `premise\thypothesis\n${`${text}\t${pair}\n`.repeat(8)}`;
  const names = ['position_ids', 'segment_ids', 'input_mask', 'input_word_ids'];
  const data = await loaded(saved('pairs.tsv', table), taken({ names, length: 30, unlabelled: true }));
  const [batch] = orderedBatches(data.test, 1);
  const padded = (values) => [...values, ...Array(30 - ids.length).fill(0)];
  const mask = padded(ids.map(() => 1));
  expect(batch.inputs.map(({ values }) => [...values])).toEqual([
    padded(range(ids.length)),
    padded(types),
    mask,
    padded(ids),
  ]);
  expect([...paddingOf(batch).isToken]).toEqual(mask);
});

test('without a mask, the id of padding shows it, on the side that the tokenizer names', async () => {
  const folder = folderOf(
    {},
    { 'tokenizer_config.json': '{"pad_token": {"content": "<pad>"}, "padding_side": "left"}' },
  );
  cpSync(fixture('text/byte-pairs.json'), join(folder, 'tokenizer.json'));
  const { text, ids } = PYTHON['byte-pairs.json'][0];
  const options = taken({
    names: ['x'],
    length: 14,
    unlabelled: true,
    tokenizer: await Tokenizer.read(folder),
  });
  const [batch] = orderedBatches((await loaded(saved('a.txt', `${text}\n`.repeat(8)), options)).test, 1);
  const padding = Array(14 - ids.length).fill(1);
  expect([...batch.inputs[0].values]).toEqual([...padding, ...ids]);
  expect([...paddingOf(batch).isToken]).toEqual([...padding.map(() => 0), ...ids.map(() => 1)]);
});

const ROWS = [
  ...reviews(10, 'forms'),
  { text: 'good, "very" good; fine', label: 'glad' },
  { text: '"bad film.png', label: 'sad' },
  { text: 'très dull', label: 'sad' },
];
const quote = (text) => `"${text.replaceAll('"', '""')}"`;
const lines = (header, make, end = '\n') => [...header, ...ROWS.map(make)].join(end) + end;
const PLAIN = lines(['text,label'], ({ text, label }) => `${quote(text)},${label}`);

test.each([
  ['a.csv', PLAIN],
  ['a.csv.gz', gzipSync(PLAIN)],
  ['utf-16.csv', Buffer.from(`\ufeff${PLAIN}`, 'utf16le')],
  ['table.txt', PLAIN],
  [
    'excel.csv',
    lines(
      ['\ufeffsep=;', 'Reviews;;', ';;', 'Label;Text;'],
      ({ text, label }) => `${label};${quote(text)};`,
      '\r\n',
    ),
  ],
  ['spaced.csv', lines(['text , label'], ({ text, label }) => `${quote(text)} , ${label}\n`)],
  [
    'pandas.csv',
    lines([',review,sentiment,title'], ({ text, label }, at) => `${at},${quote(text)},${label},x`),
  ],
  ['glue.tsv', lines(['sentence\tlabel'], ({ text, label }) => `${text}\t${label}`)],
  ['quoted.tsv', lines(['text\tlabel'], ({ text, label }) => `${quote(text)}\t${label}`)],
  ['a.jsonl', lines([], (row) => JSON.stringify({ ...row, tags: [] }))],
  ['fast.txt', lines([], ({ text, label }) => `__label__${label} ${text}`)],
])('%s has the same texts and labels', async (name, content) => {
  const expected = ROWS.map(({ text, label }) => `${label}:${text}`).sort();
  expect(contentOf(await loaded(saved(name, content), taken()))).toEqual(expected);
});

test.each([
  ['lines.txt', lines([], ({ text }) => `${text}\r\n`, '\r\n')],
  ['column.csv', lines(['text'], ({ text }) => quote(text))],
])('%s has texts alone', async (name, content) => {
  const path = saved(name, content);
  const data = await loaded(path, taken({ unlabelled: true }));
  expect([data.classes, contentOf(data)]).toEqual([0, ROWS.map(({ text }) => `0:${text}`).sort()]);
  expect(await refusal(path, taken())).toMatch(/training texts .* have no labels. Give a table/);
});

test('a quoted text keeps its line breaks, and a row without text is left out by its line', async () => {
  const data = await loaded(saved('a.csv', `${PLAIN}"one\r\n\r\ntwo",sad\n ,glad\n`), taken());
  expect(contentOf(data)).toContain('sad:one\n\ntwo');
  expect(data.warnings.join()).toMatch(/no text.*\n\s*line 18 of/);
});

test('a table without a header has texts beside whole numbers', async () => {
  const data = await loaded(
    saved(
      'a.tsv',
      lines([], ({ text, label }) => `${text}\t${+(label === 'sad')}`),
    ),
    taken(),
  );
  expect(contentOf(data)).toContain('1:très dull');
});

test('a folder has a file for each split, and a test whose labels are hidden is held out of training', async () => {
  const folder = reviewsFolder(40, 6);
  put(folder, 'README.txt', 'Notes');
  put(folder, 'dev.csv', tableOf(reviews(8, 'dev')));
  const data = await loaded(folder, taken());
  expect(counts(data)).toEqual([40, 8, 6]);
  expect(all(data.test).map(({ text }) => text.text)).toEqual(reviews(6, 'test').map(({ text }) => text));
  put(folder, 'test.csv', tableOf(reviews(6, 'test').map((row) => ({ ...row, label: -1 }))));
  const hidden = await loaded(folder, taken());
  expect([counts(hidden), hidden.warnings.join()]).toEqual([
    [36, 8, 4],
    expect.stringContaining('test texts'),
  ]);
  const plain = folderOf({}, { 'train.txt': 'a\nb\nc\nd\n', 'test.txt': 'e\n', 'vocab.txt': 'f\n' });
  expect(counts(await loaded(plain, taken({ unlabelled: true })))).toEqual([2, 2, 1]);
});

test("labels that are the model's names get its numbers, and fractions are values", async () => {
  const data = await loaded(saved('a.csv', PLAIN), taken({ classNames: ['SAD', 'GLAD'] }));
  expect(everything(data).find(({ text }) => text.text === 'très dull').label).toBe(0);
  const scored = await loaded(
    saved(
      'b.csv',
      lines(['text;score'], ({ text }, at) => `${quote(text)};${at},5`),
    ),
    taken(),
  );
  expect(everything(scored).find(({ text }) => text.text === 'très dull').target).toEqual(
    Float32Array.of(12.5),
  );
  expect(scored.form.task).toBe('regression');
});

test('the digest follows the texts and the tokenizer, but neither the length nor how a file is saved', async () => {
  const digest = async (content, options) => (await loaded(saved('a.csv', content), taken(options))).digest;
  const other = await Tokenizer.read(fixture('text/unigram.json'));
  const digests = await Promise.all([
    digest(PLAIN),
    digest(PLAIN.replace('très', 'tres')),
    digest(PLAIN, { tokenizer: other }),
  ]);
  expect(new Set(digests).size).toBe(3);
  expect(await digest(PLAIN.replaceAll('\n', '\r\n'), { length: 13 })).toBe(digests[0]);
});

test.each([
  ['a.csv', 'words,kind\ngood,a\nbad,b\n', /no column called "text": it starts with "words", "kind"/],
  ['a.csv', `${PLAIN}good, and fine,glad\n`, /line 15 has 3 cells.*needs quotes/],
  ['a.csv', `${PLAIN}"good,glad\nbad,sad\n`, /quote that opens on line 15 is never closed/],
  ['a.csv', `${PLAIN}good,\n`, /label is missing at line 15/],
  ['a.csv', PLAIN + PLAIN, /header is repeated at line 15/],
  ['a.csv', 'text,label\n', /has no texts/],
  ['a.csv', 'text,label\ngood,a\nbad,b\n', /too few texts/],
  ['a.csv', Buffer.from(PLAIN, 'latin1'), /not UTF-8/],
  ['a.jsonl', '{"text": "a"}\n[1]\n', /line 2 is not a JSON object/],
  ['a.jsonl', '{"text": "a", "labels": [1, 2]}\n', /"labels" at line 1 is a list/],
  ['a.parquet', 'PAR1', /Save its texts as CSV/],
])('a bad %s is refused with its cause (%#)', async (name, content, cause) => {
  expect(await refusal(saved(name, content), taken())).toMatch(cause);
});

test('what cannot take text says so', async () => {
  const path = saved('a.csv', PLAIN);
  expect(await refusal(path, taken({ tokenizer: undefined }))).toMatch(/--tokenizer/);
  expect(await refusal(path, taken({ length: 2 }))).toMatch(/no room for text/);
  expect(await refusal(path, taken({ names: ['input_ids', 'bbox'] }))).toMatch(/bbox.*give an .npz/);
  expect(await refusal(folderOf({ a: 5 }), taken())).toMatch(/has no text/);
});

const found = (model, options = {}) => tokenizerFor(skimOnnxFile(model), options, ignoreProgress);

test('the length is that of --shape, or else holds nearly all texts, within what the model takes', async () => {
  const shapes = (data, shape) => shapesFromData(skimOnnxFile(BERT), { data, shape }, tokenizer);
  const repeated = (words) => saved('a.txt', `${'good '.repeat(words)}\n`.repeat(8));
  expect(await shapes(repeated(6))).toEqual(['sequence_length=8']);
  expect(await shapes(repeated(7))).toEqual(['sequence_length=16']);
  expect(await shapes(repeated(100))).toEqual(['sequence_length=40']);
  expect(await shapes(repeated(7), ['input_ids=1x9'])).toEqual(['input_ids=1x9']);
  const unnamed = modelFile({
    inputs: ['input_ids', 'attention_mask'].map((name) => input(name, ['n', `${name}_length`], 'int64')),
    nodes: [node('Add input_ids attention_mask > y')],
  });
  expect(await shapesFromData(skimOnnxFile(unnamed), { shape: ['input_ids=1x9'] }, tokenizer)).toEqual([
    'input_ids=1x9',
    'attention_mask_length=9',
  ]);
});

test('a tokenizer must be one, and must fit the model', async () => {
  const refused = (model, path) => expect(found(model, { tokenizer: path })).rejects;
  await refused(BERT, fixture('text/byte-pairs.json')).toThrow(/has \d+ tokens, but .* knows only/);
  await refused(BERT, fixture('text/bert/config.json')).toThrow(/is not a tokenizer.json/);
  await refused(BERT, saved('vocab.txt', 'a')).toThrow(/is a vocabulary/);
  await refused(BERT, folderOf({})).toThrow(/has no tokenizer.json/);
  const images = modelFile({
    inputs: [input('x', [1, 4])],
    nodes: [node('Add x w > y')],
    weights: { w: floats(4) },
  });
  await refused(images, BERT_TOKENIZER).toThrow(/input of token ids/);
});

test('a broken tokenizer beside a model stops only text', async () => {
  const folder = folderOf({}, { 'tokenizer.json': '{', 'onnx/model.onnx': readFileSync(BERT) });
  const model = join(folder, 'onnx/model.onnx');
  expect(await found(model, { data: scratch('a.npz') })).toBeUndefined();
  await expect(found(model, { data: scratch('a.csv') })).rejects.toThrow(/is not a tokenizer.json/);
});

test('a model of the hub brings its tokenizer, and a tokenizer of the hub comes without its model', async () => {
  const files = Object.fromEntries(
    ['tokenizer.json', 'tokenizer_config.json', 'config.json'].map((name) => [
      name,
      readFileSync(join(dirname(BERT), name)),
    ]),
  );
  const hub = await mockHub({ 'some/bert': { ...files, 'onnx/model.onnx': readFileSync(BERT) } });
  const alone = await found(BERT, { tokenizer: 'some/bert' });
  expect(alone.path).not.toBe(BERT_TOKENIZER);
  expect(hub.requests.filter(({ path }) => path.endsWith('.onnx'))).toEqual([]);
  const own = await found(await fetchModel('some/bert', ignoreProgress));
  for (const each of [alone, own]) expect([each.digest, each.mostLength]).toEqual([tokenizer.digest, 40]);
});
