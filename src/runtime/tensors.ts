/** Between feeds and ONNX Runtime's tensors. This file runs in browsers too. */
import type * as Ort from 'onnxruntime-web';
import type { ElementType, Feed } from '../onnx/types.js';
import { fromHalf, toHalf } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';

export const ARRAYS = {
  float32: Float32Array,
  uint8: Uint8Array,
  int8: Int8Array,
  uint16: Uint16Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  bool: Uint8Array,
  float16: Uint16Array,
  float64: Float64Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  uint4: Uint8Array,
  int4: Uint8Array,
} satisfies Record<Exclude<ElementType, 'string'>, unknown>;

/**
 * onnxruntime-node reads nothing from a Float16Array, into which its own tensors turn bits from Node 24 on. Call this
 * before the first tensor, in a process of our own.
 */
export function keepHalvesAsBits(): void {
  Reflect.deleteProperty(globalThis, 'Float16Array');
}

/** The values of an input that takes any floats. A linear congruential generator is enough for them. */
export function noise(count: number): Float32Array {
  const values = new Float32Array(count);
  for (let i = 0, state = 1; i < count; i++) {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    values[i] = ((state >>> 8) + 0.5) / 2 ** 24;
  }
  return values;
}

function elementsOf({ type, shape, data }: Feed): unknown {
  if (!data) return noise(shape.reduce((count, size) => count * size, 1));
  if (type === 'string' || Array.isArray(data)) return data;
  // The copy aligns the bytes.
  return new ARRAYS[type](new Uint8Array(data).buffer);
}

export function tensorsOf(ort: typeof Ort, feeds: Feed[]): Record<string, Ort.Tensor> {
  return Object.fromEntries(
    feeds.map((feed) => [
      feed.name,
      new ort.Tensor(feed.type, elementsOf(feed) as Ort.Tensor.DataType, feed.shape),
    ]),
  );
}

type Elements = Float32Array | InstanceType<(typeof ARRAYS)[keyof typeof ARRAYS]>;

/** Whether values of this type can travel as floats. */
export function isNumeric(type: string): type is keyof typeof ARRAYS {
  return Object.hasOwn(ARRAYS, type) && !type.endsWith('int4');
}

/** Floats as the nearest elements of a type. */
export function elementsFrom(values: Float32Array, type: string): Elements {
  if (!isNumeric(type)) throw new Error(`An input of the type ${type} cannot be fed with numbers.`);
  if (type === 'float32') return values;
  if (type === 'float64') return Float64Array.from(values);
  if (type === 'float16') return Uint16Array.from(values, toHalf);
  if (type === 'int64' || type === 'uint64') {
    const elements = new ARRAYS[type](values.length);
    values.forEach((value, at) => (elements[at] = BigInt(Math.round(value))));
    return elements;
  }
  return new ARRAYS[type](values.map(Math.round));
}

/** Each in the type that the session takes. */
export function feedsFor(
  ort: typeof Ort,
  { inputMetadata }: Ort.InferenceSession,
  inputs: Record<string, StoredTensor>,
): Record<string, Ort.Tensor> {
  return Object.fromEntries(
    Object.entries(inputs).map(([name, { shape, values }]) => {
      const input = inputMetadata.find((each) => each.name === name);
      const type = input?.isTensor ? input.type : 'float32';
      return [name, new ort.Tensor(type, elementsFrom(values, type), shape)];
    }),
  );
}

/** Without Float16Array, a float16 tensor holds bits. */
export function floatsIn({ type, data }: Ort.Tensor): Float32Array {
  if (type === 'float16' && data instanceof Uint16Array) return Float32Array.from(data, fromHalf);
  return data instanceof Float32Array ? data.slice() : Float32Array.from<unknown>(data, Number);
}
