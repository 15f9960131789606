/** How alike two images are. Their pixels lie in 0..1, with the channels of each together. */
import type { Shape } from '../graph/ir.js';
import { range, sum } from '../support/numbers.js';

/** Equal images would make the mean over a split infinite. This gives them 100 dB. */
const LEAST_ERROR = 1e-10;
/** As in Wang, Bovik, Sheikh and Simoncelli, 2004. */
const WINDOW = { taps: 11, sigma: 1.5 };
const [C1, C2] = [0.01 ** 2, 0.03 ** 2];

export function psnr(a: Float32Array, b: Float32Array): number {
  let squares = 0;
  for (let i = 0; i < a.length; i++) squares += (a[i] - b[i]) ** 2;
  return -10 * Math.log10(Math.max(LEAST_ERROR, squares / a.length));
}

/** A side that is shorter than the window cuts it to its own length. */
function gaussian(side: number): number[] {
  const taps = Math.min(WINDOW.taps, side);
  const weights = range(taps).map((tap) =>
    Math.exp(-((tap - (taps - 1) / 2) ** 2) / (2 * WINDOW.sigma ** 2)),
  );
  return weights.map((weight) => weight / sum(weights));
}

/** Filters each run of `length` values with taps that lie `step` apart, wherever they all fit. */
function filtered(values: Float64Array, taps: number[], length: number, step: number): Float64Array {
  const kept = length - (taps.length - 1) * step;
  const result = new Float64Array((values.length / length) * kept);
  for (let from = 0, to = 0; from < values.length; from += length, to += kept) {
    for (let tap = 0; tap < taps.length; tap++) {
      for (let i = 0; i < kept; i++) result[to + i] += taps[tap] * values[from + tap * step + i];
    }
  }
  return result;
}

/** The mean over all channels, and all places where the window lies within the image. */
export function ssim(a: Float32Array, b: Float32Array, [channels, height, width]: Shape): number {
  const [down, across] = [gaussian(height), gaussian(width)];
  const local = (values: Float64Array): Float64Array => {
    const rows = filtered(values, across, width * channels, channels);
    return filtered(rows, down, rows.length, rows.length / height);
  };
  const [x, y] = [new Float64Array(a), new Float64Array(b)];
  const [meanX, meanY] = [local(x), local(y)];
  const squares = local(x.map((value, i) => value ** 2 + y[i] ** 2));
  const products = local(x.map((value, i) => value * y[i]));
  let total = 0;
  for (let i = 0; i < meanX.length; i++) {
    const [both, each] = [meanX[i] * meanY[i], meanX[i] ** 2 + meanY[i] ** 2];
    total += ((2 * both + C1) * (2 * (products[i] - both) + C2)) / ((each + C1) * (squares[i] - each + C2));
  }
  return total / meanX.length;
}
