/** Between feeds and ONNX Runtime's tensors. This file runs in browsers too. */
import type * as Ort from 'onnxruntime-web';
import type { ElementType, Feed } from '../onnx/types.js';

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
