/** The numbers of an XD-operation, multiplied out into the real matrices that an exported model stores. */
import { columnsOf, type Butterflies } from './butterfly.js';
import { twiddlesByAxis, type XdPlan } from './xd.js';

/** [columns, 2n] for the last axis, whose input is real; [2 · columns, 2n] for one before it. */
export function realMatrices(axes: Butterflies[], twiddles: Float32Array): Float32Array[] {
  return twiddlesByAxis(axes, twiddles).map((own, index) => {
    const [columns, n] = [columnsOf(axes[index], own), axes[index].size];
    if (index === axes.length - 1) return columns;
    // An imaginary input gives the column times i.
    return new Float32Array(2 * columns.length).map((_, at) => {
      const [start, within] = [2 * n * Math.floor(at / (4 * n)), at % (4 * n)];
      if (within < 2 * n) return columns[start + within];
      return within < 3 * n ? -columns[start + within - n] : columns[start + within - 3 * n];
    });
  });
}

/** Adds Aᵀ · B to `result`, for A and B of the same number of rows. */
function addProduct(result: Float64Array, a: ArrayLike<number>, b: ArrayLike<number>, rows: number): void {
  const [height, width] = [a.length / rows, b.length / rows];
  for (let row = 0; row < rows; row++) {
    for (let i = 0; i < height; i++) {
      const factor = a[row * height + i];
      for (let j = 0; j < width; j++) result[i * width + j] += factor * b[row * width + j];
    }
  }
}

/** Calls `take` with C[i, j] · (L w[i, j] + b), a complex vector, for each pair of channels in the filter's order. */
export function eachSpectrum(
  plan: XdPlan,
  { filter, L, b, C }: Record<'filter' | 'L' | 'b' | 'C', Float32Array>,
  take: (spectrum: Float64Array, pair: number) => void,
): void {
  const [last, first] = realMatrices(plan.L, L).toReversed();
  const [taps, width, length] = [
    filter.length / C.length,
    plan.L.at(-1)!.columns.length,
    2 * plan.L.at(-1)!.size,
  ];
  const [rows, spectrum] = [new Float64Array((taps / width) * length), new Float64Array(b.length)];
  C.forEach((gate, pair) => {
    rows.fill(0);
    for (let row = 0; row < taps / width; row++) {
      const from = pair * taps + row * width;
      addProduct(rows.subarray(row * length), filter.subarray(from, from + width), last, width);
    }
    if (first) addProduct(spectrum.fill(0), first, rows, (2 * taps) / width);
    else spectrum.set(rows);
    for (let at = 0; at < b.length; at++) spectrum[at] = gate * (spectrum[at] + b[at]);
    take(spectrum, pair);
  });
}
