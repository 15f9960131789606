/** Says which positions of a batch of tokens are padding, so that they count in no statistic. */
import type { Shape } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import type { Batch } from './batches.js';

const BY_TOKEN = /(^|[^a-z])(start|end|tokens?)(?![a-z])/i;

export interface Padding {
  /** The examples of the batch. */
  count: number;
  /** The positions of each. */
  length: number;
  /** `count` rows of `length`: 1 at a token, and 0 at padding. */
  isToken: Uint8Array;
}

/** Undefined for data that has no padding, such as images. A batch of texts that all fill their length has one of 1s. */
export function paddingOf({ inputs }: Pick<Batch, 'inputs'>): Padding | undefined {
  const input = inputs.find(({ padsWith }) => padsWith !== undefined);
  if (!input) return undefined;
  const [count, length] = input.shape;
  return {
    count,
    length,
    isToken: Uint8Array.from(input.values, (value) => Number(value !== input.padsWith)),
  };
}

/**
 * The axis along which a value of the batch has its positions: 1 in N x L x C, 2 in N x heads x L x C, and 0 where the
 * examples are joined, as in (N · L) x C. N x C has none even where C is L, since that is what a pooled value looks like,
 * unless its `name` is that of an output with one score for each token.
 */
export function tokenAxisOf(shape: Shape, { count, length }: Padding, name = ''): number | undefined {
  if (shape.length === 2 && shape[1] === length && BY_TOKEN.test(name)) return 1;
  if (shape.length === 2) return shape[0] === count * length ? 0 : undefined;
  const axis = shape[0] === count ? shape.indexOf(length, 1) : -1;
  return axis > 0 ? axis : undefined;
}

/**
 * For each element of a value of the batch, laid out as in ONNX: 1 if it belongs to a token, and 0 if to padding.
 * Undefined where the value has no positions, and so all of it counts. A caller who knows their `axis` may give it.
 */
export function tokenMask(
  shape: Shape,
  padding: Padding | undefined,
  axis = padding && tokenAxisOf(shape, padding),
): Uint8Array | undefined {
  if (!padding || axis === undefined) return undefined;
  const { count, length, isToken } = padding;
  const [mask, run] = [new Uint8Array(product(shape)), product(shape.slice(axis + 1))];
  const runsInExample = mask.length / (count * run);
  for (let at = 0; at < count * runsInExample; at++)
    if (isToken[Math.floor(at / runsInExample) * length + (at % length)])
      mask.fill(1, at * run, (at + 1) * run);
  return mask;
}

/**
 * The elements of such a value that belong to tokens, in their order: of N x L x C, a row of C for each token. A value
 * without positions comes back as it is.
 */
export function withoutPadding(
  { shape, values }: StoredTensor,
  padding: Padding | undefined,
  axis?: number,
): Float32Array {
  const mask = tokenMask(shape, padding, axis);
  return mask ? values.filter((_, at) => mask[at]) : values;
}

/** The same for an output of a model, whose name may show its positions. */
export function outputWithoutPadding(
  name: string,
  output: StoredTensor,
  padding: Padding | undefined,
): Float32Array {
  return withoutPadding(output, padding, padding && tokenAxisOf(output.shape, padding, name));
}
