/** ONNX keeps channels first and tfjs keeps them last. Everything outside `train/` uses the ONNX layout. */
import { tokenAxisOf, tokenMask, type Padding } from '../data/padding.js';
import type { Shape } from '../graph/ir.js';
import { product, range } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';

/**
 * By rank: a filter goes from [out, in, h, w] to [h, w, in, out], and a matrix from [out, in] to [in, out].
 */
export function weightAxes(rank: number): number[] {
  if (rank === 4) return [2, 3, 1, 0];
  return rank < 4 ? range(rank).reverse() : range(rank);
}

/** The order of the axes of inputs and outputs, as batches and losses have it: axis 1 comes last at rank 3 and 4. */
export function valueAxes(rank: number): number[] {
  return rank === 3 || rank === 4 ? [0, ...range(rank).slice(2), 1] : range(rank);
}

export function inverse(axes: number[]): number[] {
  return range(axes.length).map((axis) => axes.indexOf(axis));
}

/** Copies. It reorders up to four axes. */
export function transposed({ shape, values }: StoredTensor, axes: number[]): StoredTensor {
  if (axes.every((axis, index) => axis === index)) return { shape: [...shape], values: values.slice() };
  const padding = range(4 - axes.length).fill(1);
  const [n0, n1, n2, n3] = [...padding, ...axes.map((axis) => shape[axis])];
  const [s0, s1, s2, s3] = [...padding, ...axes.map((axis) => product(shape.slice(axis + 1)))];
  const result = new Float32Array(values.length);
  for (let i0 = 0, to = 0; i0 < n0; i0++) {
    for (let i1 = 0; i1 < n1; i1++) {
      for (let i2 = 0; i2 < n2; i2++) {
        for (let i3 = 0; i3 < n3; i3++) result[to++] = values[i0 * s0 + i1 * s1 + i2 * s2 + i3 * s3];
      }
    }
  }
  return { shape: axes.map((axis) => shape[axis]), values: result };
}

export function toTrainingLayout(shape: Shape, values: Float32Array): StoredTensor {
  return transposed({ shape, values }, weightAxes(shape.length));
}

export function toOnnxLayout(shape: Shape, values: Float32Array): Float32Array {
  return transposed({ shape, values }, inverse(weightAxes(shape.length))).values;
}

/** A value of ONNX as tfjs holds it. */
export function toChannelsLast(tensor: StoredTensor): StoredTensor {
  return transposed(tensor, valueAxes(tensor.shape.length));
}

/** A value of tfjs as ONNX holds it. */
export function toChannelsFirst(tensor: StoredTensor): StoredTensor {
  return transposed(tensor, inverse(valueAxes(tensor.shape.length)));
}

/** `tokenMask` for a value as tfjs holds it. `name` is its own, if it is an output. */
export function heldTokenMask(
  shape: Shape,
  padding: Padding | undefined,
  name?: string,
): Uint8Array | undefined {
  const places = inverse(valueAxes(shape.length));
  const axis =
    padding &&
    tokenAxisOf(
      places.map((place) => shape[place]),
      padding,
      name,
    );
  return axis === undefined ? undefined : tokenMask(shape, padding, places[axis]);
}
