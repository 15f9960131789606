/** A small BERT encoder with its tokenizer, and texts for it. test/data/write-text.py writes the files. */
import ort from 'onnxruntime-node';
import { Tokenizer } from '../../src/data/text/tokenizer.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { folderOf } from './data.js';
import { fixture } from './files.js';

export const BERT = fixture('text/bert/model.onnx');
export const BERT_TOKENIZER = fixture('text/bert/tokenizer.json');

const WORDS = { glad: ['good', 'great', 'fine'], sad: ['bad', 'dull', 'poor', 'awful'] };
const FILLERS = ['the', 'film', 'is', 'story', 'was', 'a', 'plot', 'very', 'music'];

/** Of 1 to 8 words, of which one gives the label away. */
export function reviews(count: number, stream: string) {
  const random = new Random('reviews', stream);
  const any = (words: string[]) => words[random.below(words.length)];
  return range(count).map((at) => {
    const label = at % 2 ? 'sad' : 'glad';
    const words = [any(WORDS[label]), ...range(random.below(8)).map(() => any(FILLERS))];
    return { text: random.shuffled(words).join(' '), label };
  });
}

export const tableOf = (rows) =>
  `text,label\n${rows.map(({ text, label }) => `${text},${label}\n`).join('')}`;

export function reviewsFolder(train = 160, test = 40) {
  return folderOf(
    {},
    { 'train.csv': tableOf(reviews(train, 'train')), 'test.csv': tableOf(reviews(test, 'test')) },
  );
}

/** The first output for each text, from ONNX Runtime, at the text's own length and so without any padding. */
export async function outputsOf(model, texts) {
  const tokenizer = await Tokenizer.read(BERT_TOKENIZER);
  const session = await ort.InferenceSession.create(model, { intraOpNumThreads: 1 });
  const outputs = [];
  for (const text of texts) {
    const { ids, types } = tokenizer.encode(text, 40);
    const tensor = (values) => new ort.Tensor(BigInt64Array.from(values, BigInt), [1, ids.length]);
    const feeds = {
      input_ids: tensor(ids),
      attention_mask: tensor(ids.map(() => 1)),
      token_type_ids: tensor(types),
    };
    outputs.push(Object.values(await session.run(feeds))[0]);
  }
  await session.release();
  return outputs;
}

export async function embeddingsOf(model, texts) {
  return (await outputsOf(model, texts)).map(({ data, dims: [, tokens, width] }) => {
    const vector = range(width).map((c) => mean(range(tokens).map((at) => data[at * width + c])));
    return vector.map((value) => value / Math.hypot(...vector));
  });
}
