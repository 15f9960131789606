import { npz } from '../../examples/derive-data.mjs';
import { product } from '../../src/support/numbers.js';
import { saved } from './files.js';

/** An array whose values come from their place: the index of the row, and the offset within it. */
export function array(shape, valueAt, Type = Float32Array) {
  const length = product(shape.slice(1));
  const values = Type.from({ length: product(shape) }, (_, at) =>
    valueAt(Math.floor(at / length), at % length),
  );
  return { shape, values };
}

export const int64s = (shape, valueAt) => ({
  ...array(shape, (row, at) => BigInt(valueAt(row, at)), BigInt64Array),
  type: '<i8',
});
export const booleans = (shape, valueAt) => ({ ...array(shape, valueAt, Uint8Array), type: '|b1' });

export const npzFile = (arrays) => saved('data.npz', npz(arrays));
