/** Whole commands on a small BERT, with text as their data. */
import { cpSync, existsSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { Tokenizer } from '../../src/data/text/tokenizer.js';
import { compare, prune, train } from '../../src/index.js';
import { argMax, dot, mean, range } from '../../src/support/numbers.js';
import { int64s, npzFile } from '../helpers/arrays.js';
import { browserExample, exported, runNode, withPackages } from '../helpers/bundles.js';
import { folderOf } from '../helpers/data.js';
import { fixture, hastyProfile } from '../helpers/files.js';
import { observed } from '../helpers/small-space.js';
import { BERT, BERT_TOKENIZER, embeddingsOf, outputsOf, reviews, reviewsFolder } from '../helpers/texts.js';

const COMMON = { profile: hastyProfile(), batchSize: 16, backend: 'builtin', threads: 1 };
const TESTS = reviews(40, 'test');
const tokenizer = await Tokenizer.read(BERT_TOKENIZER);
const jsonAt = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

async function answerOf({ out }, ...texts) {
  if (!existsSync(join(out, 'node_modules'))) withPackages(out);
  const { status, stdout, stderr } = await runNode(join(out, 'example-node.mjs'), ...texts);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toContain('expected output');
  return stdout.trim().split('\n').at(-1);
}

let classifier;
test('an encoder learns the labels of texts, and its run and bundle keep the tokenizer', async () => {
  const own = folderOf({}, { 'model.onnx': readFileSync(BERT) });
  cpSync(dirname(BERT), join(own, 'words'), { recursive: true });
  const options = {
    ...COMMON,
    architecture: join(own, 'model.onnx'),
    data: reviewsFolder(),
    epochs: 5,
    learningRate: 0.01,
  };
  await expect(observed(train, options)).rejects.toThrow(/--tokenizer/);
  const first = await observed(train, { ...options, tokenizer: join(own, 'words') });
  rmSync(own, { recursive: true });
  const run = await observed(train, { out: first.out, resume: true, epochs: 6 });
  const found = (await outputsOf(run.files.model, TESTS)).map(({ data }) => ['glad', 'sad'][argMax(data)]);
  expect(run.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(run.metrics.testAccuracy).toBeCloseTo(mean(TESTS.map(({ label }, at) => +(label === found[at]))), 6);

  classifier = await exported({ model: run.out });
  expect(classifier.accuracy.top1).toBe(run.metrics.testAccuracy);
  expect(classifier.text).toMatchObject({
    length: 16,
    isFixed: false,
    mostLength: 40,
    sample: { text: TESTS[0].text },
  });
  expect(jsonAt(classifier.out, 'tokenizer.json')).toEqual(jsonAt(BERT_TOKENIZER));
  expect(jsonAt(classifier.out, 'config.json')).toMatchObject({
    model_type: 'bert',
    id2label: { 0: 'glad', 1: 'sad' },
  });
  expect(await answerOf(classifier, 'The film is GREAT')).toBe('Class 0: glad');

  const bare = await exported({ model: classifier.files.model, shape: 'sequence_length=8', batch: 2 });
  expect(await answerOf(bare, 'a dull story')).toBe('Class 1: sad');
});

test('a run is exported at another length than its own, with its record', async () => {
  const longer = await exported({ model: dirname(classifier.source), shape: 'sequence_length=32' });
  expect([longer.text.length, longer.warnings, longer.accuracy]).toEqual([32, '', classifier.accuracy]);
});

test('ids with a label for each token teach a tagger, whose bundle takes text all the same', async () => {
  const [LENGTH, [, film]] = [10, tokenizer.encode({ text: 'film' }).ids];
  const rows = reviews(160, 'tags').map((row) => tokenizer.encode(row, LENGTH).ids);
  const filled = (valueOf) => int64s([rows.length, LENGTH], (row, at) => valueOf(rows[row][at]));
  const data = npzFile({
    input_ids: filled((id) => id ?? 0),
    attention_mask: filled((id) => Number(id !== undefined)),
    token_type_ids: filled(() => 0),
    labels: filled((id) => Number(id === undefined || id === film)),
  });
  const run = await observed(train, { ...COMMON, architecture: BERT, data, epochs: 4, learningRate: 0.01 });
  const bundle = await exported({ model: run.out });
  expect(await answerOf(bundle, 'the film is dull')).toBe('[CLS]/0 the/0 film/1 is/0 dull/0 [SEP]/0');
});

test('the browser example reads a text', async ({ skip }) => {
  const { page, status } = await browserExample(() => classifier.out, skip);
  expect(await status(/\./)).toBe('The sample gives the expected output.');
  await page.getByRole('textbox').fill('a dull story');
  await page.getByRole('textbox').press('Enter');
  expect(await status('Class')).toBe('Class 1: sad');
});

test('an encoder is pruned on lines of text, judged by its tokens alone, and takes any length afterwards', async () => {
  const linesOf = (rows) => rows.map(({ text }) => `${text}\n`).join('');
  const data = folderOf({}, { 'train.txt': linesOf(reviews(160, 'train')), 'test.txt': linesOf(TESTS) });
  const shape = 'sequence_length=24';
  const run = await observed(prune, {
    ...COMMON,
    model: BERT,
    data,
    shape,
    budget: '70%macs',
    searchEpochs: 1,
    epochs: 1,
    verify: false,
  });
  expect(run.data.shape).toEqual([24]);
  expect(run.macs).toBeLessThanOrEqual(0.7 * run.original.macs);
  const [before, after] = [await embeddingsOf(BERT, TESTS), await embeddingsOf(run.files.model, TESTS)];
  const cosine = mean(before.map((vector, at) => dot(vector, after[at])));
  const cosineOf = ({ qualityCheck: { metric, after, also } }) => ({ [metric]: after, ...also }).cosine;
  expect(cosine).toBeLessThan(0.9999);
  expect(cosineOf(run)).toBeCloseTo(cosine, 5);
  expect(run.answers[0].text).toBe(TESTS[run.answers[0].index].text);

  const compared = await compare({ old: BERT, new: run.files.model, data, profile: COMMON.profile });
  expect(cosineOf(compared)).toBeCloseTo(cosine, 5);

  const bundle = await exported({ model: run.out });
  expect(bundle.inputs[0].shape).toEqual(['batch_size', 'sequence_length']);
  const long = { text: 'the film is good '.repeat(12), pair: 'a dull plot' };
  const [vector] = await embeddingsOf(bundle.files.model, [long]);
  const shown = vector.slice(0, 4).map((value) => value.toFixed(4));
  expect(await answerOf(bundle, long.text, long.pair)).toBe(`Embedding of 16 values: ${shown.join(', ')}, …`);

  const { encode } = await import(join(bundle.out, 'example-shared.mjs'));
  const { Tokenizer: Library } = await import('@huggingface/tokenizers');
  for (const [name, cases] of Object.entries(jsonAt(fixture('text/ids.json')))) {
    const library = new Library(jsonAt(fixture(`text/${name}`)), {});
    for (const { text, pair, most, ids, types } of cases) {
      const model = { manifest: { text: { ...bundle.text, mostLength: most } }, tokenizer: library };
      expect(encode(model, text, pair ?? undefined)).toMatchObject({ ids, types });
    }
  }
});

test('the error of int8 is that of the tokens, and the model in int8 takes any length', async () => {
  const options = { model: BERT, data: reviewsFolder(), shape: 'sequence_length=32', precision: 'int8' };
  const bundle = await exported({ ...options, allowSlower: true, maxLoss: 20 });
  expect(bundle.precision).toBe('int8');
  // Dynamic int8 scales by all of a batch, so these are fed as the export fed them.
  const [before, after] = await Promise.all(
    [BERT, bundle.files.model].map(async (model) => {
      const session = await ort.InferenceSession.create(model, { intraOpNumThreads: 1 });
      const tokens = [];
      for (let first = 0; first < TESTS.length; first += 8) {
        const rows = TESTS.slice(first, first + 8).map((row) => tokenizer.encode(row).ids);
        const ids = rows.flatMap((row) => range(32).map((at) => row[at] ?? 0));
        const tensor = (valueOf) => new ort.Tensor(BigInt64Array.from(ids.map(valueOf), BigInt), [8, 32]);
        const feeds = {
          input_ids: tensor(Number),
          attention_mask: tensor(Math.sign),
          token_type_ids: tensor(() => 0),
        };
        const { data } = (await session.run(feeds)).last_hidden_state;
        tokens.push(...data.filter((_, at) => ids[Math.floor(at / 16)] > 0));
      }
      await session.release();
      return tokens;
    }),
  );
  const error = Math.hypot(...after.map((value, at) => value - before[at])) / Math.hypot(...before);
  expect(Math.abs(bundle.int8.outputError / error - 1)).toBeLessThan(0.005);
  expect(await answerOf(bundle, 'a dull plot')).toContain('Embedding of 16 values');
});
