/** A small BERT encoder with its tokenizer, and texts for it. test/data/write-text.py writes the files. */
import { range } from '../../src/support/numbers.js';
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
