/** The work of sliding the window that a key describes. */
import { product, range } from '../support/numbers.js';
import type { parseKey } from './keys.js';

export type Fields = ReturnType<typeof parseKey>['fields'];

export const numbers = (text: string | undefined): number[] | undefined => text?.split(/[x,]/).map(Number);

/** The tensors of a field such as `with=const:int64:4,1x16x48`. */
export function tensorsIn(
  field: string | undefined,
): { isConstant: boolean; type: string; shape: number[] }[] {
  return (field?.split(',') ?? []).map((text) => {
    const [, constant, type = 'float32', shape] = /^(const:)?(?:(\w+):)?(.*)$/.exec(text)!;
    return { isConstant: Boolean(constant), type, shape: shape === 'scalar' ? [] : numbers(shape)! };
  });
}

interface Window {
  /** Each is the product over the spatial axes. */
  area: number;
  stride: number;
  dilation: number;
  /** Of the output, over the whole batch. */
  positions: number;
  rows: number;
  /** The input rows that all output rows read, padding left out. */
  rowTaps: number;
  /** The input values that all windows read, for those that stay clear of the side padding, and for the others. */
  innerTaps: number;
  edgeTaps: number;
}

export function windowOf({ batch, extent }: { batch: number; extent: number[] }, fields: Fields): Window {
  const kernel = numbers(fields.kernel)!;
  const [strides, dilations] = [fields.stride, fields.dilation].map(
    (text) => numbers(text) ?? kernel.map(() => 1),
  );
  const pads = numbers(fields.pad) ?? [...kernel, ...kernel].map(() => 0);
  const axes = kernel.map((size, axis) => {
    const span = (size - 1) * dilations[axis] + 1;
    const length =
      Math.floor((extent[axis] + pads[axis] + pads[kernel.length + axis] - span) / strides[axis]) + 1;
    let [taps, edges] = [0, 0];
    for (let out = 0; out < length; out++) {
      const start = out * strides[axis] - pads[axis];
      const isEdge = start < 0 || start + span > extent[axis];
      taps += isEdge
        ? range(size).filter(
            (tap) => start + tap * dilations[axis] >= 0 && start + tap * dilations[axis] < extent[axis],
          ).length
        : size;
      edges += Number(isEdge);
    }
    return { size, length, taps, edges };
  });
  const last = axes.at(-1)!;
  const rowTaps = batch * product(axes.slice(0, -1).map(({ taps }) => taps));
  const positions = batch * product(axes.map(({ length }) => length));
  return {
    area: product(kernel),
    stride: product(strides),
    dilation: product(dilations),
    positions,
    rows: positions / last.length,
    rowTaps,
    innerTaps: rowTaps * (last.length - last.edges) * last.size,
    edgeTaps: rowTaps * last.edges * last.size,
  };
}
