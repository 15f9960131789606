import onnxProto, { type onnx as Onnx } from 'onnx-proto';
import { fromHalf } from '../support/numbers.js';
import { ELEMENT_TYPES, typeOfCode, type TensorInfo, type TensorValue } from './types.js';

export const { onnx } = onnxProto;
export type { Onnx };

export const FLOAT = onnx.TensorProto.DataType.FLOAT;

/** 64-bit fields decode as `Long`. */
export function toNumber(value: unknown): number {
  return Number(value ?? 0);
}

export function dimsOf({ dims }: Onnx.ITensorProto): number[] {
  return (dims ?? []).map(toNumber);
}

/** Undefined for the element types that JavaScript cannot hold, such as 8-bit floats. */
export function infoOf(tensor: Onnx.ITensorProto): TensorInfo | undefined {
  const type = typeOfCode(tensor.dataType);
  return type && { type, shape: dimsOf(tensor) };
}

export function valueInfo(name: string, { type, shape }: TensorInfo): Onnx.IValueInfoProto {
  const dim = shape.map((dimValue) => ({ dimValue }));
  return { name, type: { tensorType: { elemType: ELEMENT_TYPES[type].code, shape: { dim } } } };
}

export function tensorProto({ type, shape, data }: TensorValue): Onnx.ITensorProto {
  const content = Array.isArray(data)
    ? { stringData: data.map((text) => Buffer.from(text)) }
    : { rawData: data };
  return { dims: [...shape], dataType: ELEMENT_TYPES[type].code, ...content };
}

export function floatTensor(shape: readonly number[], values: ArrayLike<number>): Onnx.ITensorProto {
  return tensorProto({ type: 'float32', shape, data: new Uint8Array(Float32Array.from(values).buffer) });
}

export function int64sOf({ rawData, int64Data }: Onnx.ITensorProto): number[] {
  // The copy aligns the bytes.
  return rawData?.length
    ? Array.from(new BigInt64Array(new Uint8Array(rawData).buffer), Number)
    : (int64Data ?? []).map(toNumber);
}

const NUMBER_ARRAYS = {
  ...{ float32: Float32Array, float64: Float64Array, float16: Uint16Array, bool: Uint8Array },
  ...{ int8: Int8Array, int16: Int16Array, int32: Int32Array, int64: BigInt64Array },
  ...{ uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, uint64: BigUint64Array },
};

/** A copy of the elements of a tensor of any type of number, however the file lists them. */
export function numbersOf(tensor: Onnx.ITensorProto): ArrayLike<number> {
  const type = typeOfCode(tensor.dataType);
  if (!type || !Object.hasOwn(NUMBER_ARRAYS, type))
    throw new Error(`"${tensor.name}" does not hold plain numbers`);
  const { rawData, floatData, doubleData, int32Data, int64Data, uint64Data } = tensor;
  // The copy aligns the bytes.
  const elements: ArrayLike<unknown> = rawData?.length
    ? new NUMBER_ARRAYS[type as keyof typeof NUMBER_ARRAYS](new Uint8Array(rawData).buffer)
    : ([floatData, doubleData, int32Data, int64Data, uint64Data].find((list) => list?.length) ?? []);
  if (elements instanceof Float32Array) return elements;
  return Float64Array.from(elements, (each) =>
    type === 'float16' ? fromHalf(each as number) : toNumber(each),
  );
}

export function int64Tensor(values: readonly number[]): Onnx.ITensorProto {
  return { dims: [values.length], dataType: ELEMENT_TYPES.int64.code, int64Data: [...values] };
}
