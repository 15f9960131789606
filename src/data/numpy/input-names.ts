/** Tells which input of a model an array is named for. */
import { splitOfWord, wordsOf, type Split } from '../splits.js';

export interface Match {
  input: string;
  /** The split that the rest of the array's name tells of. */
  split?: Split;
}

/** An archive keeps what comes before a slash as a folder, which is no part of the key. */
function keyOf(input: string): string {
  return input.slice(input.lastIndexOf('/') + 1);
}

function matchOf(key: string, input: string): Match[] {
  const words = wordsOf(key);
  const isInput = (some: string[]): boolean =>
    some.length > 0 && [input, keyOf(input)].some((name) => wordsOf(name).join() === some.join());
  if (isInput(words)) return [{ input }];
  const split =
    (isInput(words.slice(1)) && splitOfWord(words[0])) ||
    (isInput(words.slice(0, -1)) && splitOfWord(words.at(-1)!));
  return split ? [{ input, split }] : [];
}

/** `input_ids`, `inputIds`, `train_input_ids` and `input_ids_test` are all named for `input_ids`. */
export function inputNamedBy(key: string, inputs: readonly string[]): Match | undefined {
  const same = inputs.find((input) => keyOf(input) === key);
  if (same !== undefined) return { input: same };
  const matches = inputs.flatMap((input) => matchOf(key, input));
  return matches.find(({ input }) => key.includes(keyOf(input))) ?? matches.at(0);
}
