/** ONNX's element types, under ONNX Runtime's names for them. This file runs in browsers too. */
import type { ElementType } from '../graph/ir.js';

/** The code in a model file, and the bits of one element. Strings have no fixed size. */
export const ELEMENT_TYPES = {
  float32: { code: 1, bits: 32 },
  uint8: { code: 2, bits: 8 },
  int8: { code: 3, bits: 8 },
  uint16: { code: 4, bits: 16 },
  int16: { code: 5, bits: 16 },
  int32: { code: 6, bits: 32 },
  int64: { code: 7, bits: 64 },
  string: { code: 8, bits: 64 },
  bool: { code: 9, bits: 8 },
  float16: { code: 10, bits: 16 },
  float64: { code: 11, bits: 64 },
  uint32: { code: 12, bits: 32 },
  uint64: { code: 13, bits: 64 },
  uint4: { code: 21, bits: 4 },
  int4: { code: 22, bits: 4 },
} satisfies Record<ElementType, unknown>;

export type { ElementType };

export interface TensorInfo {
  type: ElementType;
  shape: readonly number[];
}

export interface TensorValue extends TensorInfo {
  /** The elements as little-endian bytes, or as strings. */
  data: Uint8Array | string[];
}

/** An input of a model. One without `data` is float32, and gets seeded random numbers in 0..1 where it is run. */
export interface Feed extends TensorInfo {
  name: string;
  data?: TensorValue['data'];
}

const TYPES_BY_CODE = new Map<unknown, ElementType>(
  Object.entries(ELEMENT_TYPES).map(([type, { code }]) => [code, type as ElementType]),
);

export function typeOfCode(code: number | null | undefined): ElementType | undefined {
  return TYPES_BY_CODE.get(code);
}

export function byteSize({ type, shape }: TensorInfo): number {
  return Math.ceil(shape.reduce((bits, size) => bits * size, ELEMENT_TYPES[type].bits) / 8);
}
