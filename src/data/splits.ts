/** Tells splits by their names, and holds out those that the data lacks. */
import { InputError } from '../support/errors.js';
import { FEWEST_IN_A_SPLIT, holdOutByClass } from './dataset.js';

export const SPLITS = ['train', 'validation', 'test'] as const;
export type Split = (typeof SPLITS)[number];

export interface Splits<T> {
  train: T;
  validation?: T;
  test?: T;
}

/** In the order of `SPLITS`. */
export const SPLIT_WORDS = ['train(ing)?', 'val(id|idation)?', 'test(ing)?'];
const PATTERNS = SPLIT_WORDS.map((word) => new RegExp(`^${word}(set)?$`));

/** In lower case. `x_train`, `trainX` and `xtrain` all have the words `x` and `train`. */
export function wordsOf(name: string): string[] {
  return name
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .replace(/(?<!\p{L})([xy])(?=train|val|test)/gu, '$1 ')
    .replace(/(train|val|test)([xy])(?!\p{L})/gu, '$1 $2')
    .split(/[^\p{L}\d]+/u)
    .filter(Boolean);
}

export function splitOfWord(word: string): Split | undefined {
  return word === 'dev' ? 'validation' : SPLITS.find((_, index) => PATTERNS[index].test(word));
}

/** The one split that a name mentions. `train_test` names none. */
export function splitNamedIn(name: string): Split | undefined {
  const named = new Set(wordsOf(name).flatMap((word) => splitOfWord(word) ?? []));
  return named.size === 1 ? [...named][0] : undefined;
}

/** The name without its split, which `mnist_train.csv` and `mnist_test.csv` have in common. */
export function familyOf(name: string): string {
  return wordsOf(name)
    .filter((word) => !splitOfWord(word))
    .join(' ');
}

/** Gives all three splits, in the order of `SPLITS`. */
export function completeSplits<T extends { label: number }>(
  given: Splits<T[]>,
  source: string,
  noun = 'image',
): T[][] {
  let { train } = given;
  const [test, validation] = [given.test, given.validation].map((split) => {
    if (split) return split;
    const { kept, held } = holdOutByClass(train);
    train = kept;
    return held;
  });
  if (Math.min(train.length, validation.length) < FEWEST_IN_A_SPLIT || test.length === 0) {
    throw new InputError(
      `${source} has too few ${noun}s: ${train.length} for training, ${validation.length} for validation and ` +
        `${test.length} for the test, where ${FEWEST_IN_A_SPLIT}, ${FEWEST_IN_A_SPLIT} and 1 are the least.`,
    );
  }
  return [train, validation, test];
}
