/** What a bundle holds and says for a model that takes text. */
import { rolesOf, type Role } from '../data/text/roles.js';
import { TOKENIZER, type Tokenizer } from '../data/text/tokenizer.js';
import { cardOf } from '../graph/card.js';
import { fedInputs } from '../onnx/batch.js';
import type { Manifest } from '../onnx/manifest.js';
import { declaredDims, metadataOf } from '../onnx/signature.js';
import { product } from '../support/numbers.js';
import type { Converted } from './convert.js';
import { answers, purposeOf, type Purpose } from './purpose.js';
import type { Outputs } from './reference.js';

export type TextFacts = NonNullable<Manifest['text']>;

/** Undefined where the model takes more than a tokenizer gives. */
export function describeText({ file, feeds }: Converted, tokenizer: Tokenizer): TextFacts | undefined {
  const roles = rolesOf(feeds.map((feed) => ({ ...feed, rank: feed.shape.length })));
  if (!roles.every((role) => role !== undefined)) return undefined;
  const [, length] = feeds[0].shape;
  const isFixed = fedInputs(file).some((info) => typeof declaredDims(info)?.[1] === 'number');
  return {
    tokenizer: TOKENIZER,
    inputs: Object.fromEntries(feeds.map(({ name }, at) => [name, roles[at]])),
    length,
    isFixed,
    mostLength: isFixed ? length : Math.max(length, tokenizer.mostLength ?? 0),
    padId: tokenizer.padId,
    padding: tokenizer.padsLeft ? 'left' : 'right',
    truncation: tokenizer.cutsLeft ? 'left' : 'right',
  };
}

/** The model's own names of its classes stand in where the data numbers them, or there is none. */
export function withOwnClasses(
  { file, feeds }: Converted,
  outputs: Outputs,
  tokenizer: Tokenizer,
  known: Purpose | undefined,
): Purpose | undefined {
  const classNames = cardOf(metadataOf(file))?.classNames ?? tokenizer.classNames;
  if (known)
    return known.classes === classNames?.length
      ? { ...known, classNames: known.classNames ?? classNames }
      : known;
  const [[output, ...others], [count, length]] = [Object.values(outputs), feeds[0].shape];
  const own =
    classNames && output && others.length === 0 && purposeOf({ classes: classNames.length, classNames });
  if (!own) return undefined;
  if (answers(own, output.shape, count, [])) return own;
  const isByToken = output.shape.length === 3 && product(output.shape) === count * length * own.classes;
  return isByToken ? { ...own, task: 'dense', classesLast: true } : undefined;
}

export function describeTokens(
  role: Role,
  { tokenizer, padId, padding, length, isFixed, mostLength }: TextFacts,
): string {
  const size = isFixed
    ? `Each row has exactly ${length}`
    : `A row has up to ${mostLength}, and the times are for ${length}`;
  return {
    ids: `For each text, the ids that ${tokenizer} gives, with its special tokens. ${size}. Pad on the ${padding} with ${padId}.`,
    mask: '1 for each token, and 0 for padding.',
    types: 'The type that the tokenizer gives each token: 0, or as a rule 1 in the second text of a pair.',
    positions: 'The place of each token in its text, from 0.',
  }[role];
}
