/** What a model computes by the letter of its nodes: on the CPU, with every optimisation of the runtime off. */
import { isDeepStrictEqual } from 'node:util';
import { parseOnnx, type OnnxFile } from '../onnx/file.js';
import { checkSize } from '../onnx/limits.js';
import { randomValues } from '../onnx/traits.js';
import { byteSize, type Feed, type TensorValue } from '../onnx/types.js';
import type { Inspection } from '../runtime/inspection.js';
import { ARRAYS, noise } from '../runtime/tensors.js';
import { fromHalf, product, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { bytesOf } from '../support/safetensors.js';

/** A model in one piece, in memory. */
export interface Encoded {
  content: Uint8Array;
  file: OnnxFile;
}

export type Input = Feed & TensorValue;
export type Outputs = Record<string, TensorValue>;

export function opened(name: string, content: Uint8Array): Encoded {
  return { content, file: parseOnnx(name, content) };
}

/** Without the outputs that are random, or that JavaScript cannot hold. */
export async function referenceOutputs(
  inspection: Inspection,
  file: OnnxFile,
  inputs: Feed[],
): Promise<Outputs> {
  const outputs = await inspection.outputs({ readWeights: () => {}, ...file }, inputs);
  const random = randomValues(file);
  return Object.fromEntries(Object.entries(outputs).filter(([name]) => !random.has(name)));
}

/** Other values, yet as valid as these. */
function rotated({ type, data }: Feed, steps: number): Feed['data'] {
  if (!data?.length) return data;
  const split = (Array.isArray(data) ? steps : byteSize({ type, shape: [steps] })) % data.length;
  return Array.isArray(data)
    ? [...data.slice(split), ...data.slice(0, split)]
    : Buffer.concat([data.subarray(split), data.subarray(0, split)]);
}

/** Inputs that differ by `stream`. Those that take any floats get noise in 0..1: in stream 0, what the model ran on. */
export function withNoise(feeds: Feed[], stream: number): Input[] {
  const floats = ({ name, shape }: Feed): Float32Array =>
    stream === 0 ? noise(product(shape)) : new Random('sample', name, stream).floats(product(shape));
  return feeds.map((feed) => ({ ...feed, data: rotated(feed, stream) ?? bytesOf(floats(feed)) }));
}

/** A batch of `count` rows, which goes round the first rows of `tensors`. */
export function stacked<T extends TensorValue>(tensors: T[], count: number): T {
  const [first] = tensors;
  const shape = first.shape.with(0, count);
  checkSize(`A batch of ${count}`, byteSize({ ...first, shape }), "a model's inputs");
  const rows = range(count).map((index) => {
    const { data, shape } = tensors[index % tensors.length];
    const length = data.length / shape[0];
    return Array.isArray(data) ? data.slice(0, length) : data.subarray(0, length);
  });
  const data = Array.isArray(first.data) ? (rows as string[][]).flat() : Buffer.concat(rows as Uint8Array[]);
  return { ...first, shape, data };
}

/** Undefined for strings. */
export function numbersOf({ type, data }: TensorValue): Float32Array | undefined {
  if (type === 'string' || Array.isArray(data)) return undefined;
  const elements = new ARRAYS[type](new Uint8Array(data).buffer);
  if (elements instanceof Float32Array) return elements;
  return Float32Array.from<unknown>(elements, (value) =>
    type === 'float16' ? fromHalf(Number(value)) : Number(value),
  );
}

export function largestOf(values: Float32Array): number {
  return values.reduce((most, value) => (Number.isFinite(value) ? Math.max(most, Math.abs(value)) : most), 0);
}

/** The largest absolute difference. NaN agrees only with NaN. */
export function distance(expected: Float32Array, actual: Float32Array | undefined): number {
  if (actual?.length !== expected.length) return Infinity;
  const worst = expected.reduce(
    (most, value, index) =>
      Object.is(value, actual[index]) ? most : Math.max(most, Math.abs(value - actual[index])),
    0,
  );
  return Number.isNaN(worst) ? Infinity : worst;
}

/** The mean absolute difference, by the same rules. */
export function meanDistance(expected: Float32Array, actual: Float32Array | undefined): number {
  if (distance(expected, actual) === Infinity) return Infinity;
  const total = expected.reduce((sum, value, index) => sum + (Math.abs(value - actual![index]) || 0), 0);
  return total / Math.max(1, expected.length);
}

function differenceOf(expected: TensorValue, actual: TensorValue | undefined): number {
  if (!actual || !isDeepStrictEqual([expected.type, expected.shape], [actual.type, actual.shape]))
    return Infinity;
  const [wanted, found] = [expected, actual].map(numbersOf);
  if (!wanted) return isDeepStrictEqual(expected.data, actual.data) ? 0 : Infinity;
  return distance(wanted, found) / (expected.type.startsWith('float') ? Math.max(1, largestOf(wanted)) : 1);
}

/** The largest difference in any output, relative to that output's largest value where that is above 1. */
export function largestDifference(expected: Outputs, actual: Outputs): number {
  return Math.max(0, ...Object.entries(expected).map(([name, value]) => differenceOf(value, actual[name])));
}
