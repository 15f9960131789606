/**
 * K-matrices: complex n × n matrices, for n a power of two, that are products of sparse factors. A factor of stride h
 * mixes each entry with the one h further on, by a 2 × 2 matrix of its own. Each level of depth runs through the
 * strides upwards and then downwards, which is enough for any permutation.
 *
 * `twiddles` holds the factors in the order in which they apply: for each pair, its matrix by rows, with each real part
 * before its imaginary part. A complex vector is its real parts, then its imaginary parts.
 */
import { range } from '../support/numbers.js';

export interface Butterflies {
  size: number;
  depth: number;
  /** The columns of the product that are used, in order. */
  columns: number[];
}

/** The numbers in a complex 2 × 2 matrix. */
const PAIR = 8;

function stridesOf({ size, depth }: Pick<Butterflies, 'size' | 'depth'>): number[] {
  const rising = range(Math.log2(size)).map((level) => 2 ** level);
  return range(depth).flatMap(() => [...rising, ...rising.toReversed()]);
}

export function countTwiddles({ size, depth }: Butterflies): number {
  return depth * Math.log2(size) * size * PAIR;
}

export function identityTwiddles(shape: Butterflies): Float32Array {
  return new Float32Array(countTwiddles(shape)).map((_, at) => Number(at % PAIR === 0 || at % PAIR === 6));
}

/**
 * The discrete Fourier transform, with its rows in bit-reversed order. The last factors are the steps of the fast
 * transform, and all before them are identities. `isUnitary` divides it by √n.
 */
export function fourierTwiddles(shape: Butterflies, isUnitary: boolean): Float32Array {
  const [twiddles, pairs] = [identityTwiddles(shape), shape.size / 2];
  const gain = isUnitary ? Math.SQRT1_2 : 1;
  let at = twiddles.length - Math.log2(shape.size) * pairs * PAIR;
  for (let stride = pairs; stride >= 1; stride /= 2) {
    for (let pair = 0; pair < pairs; pair++, at += PAIR) {
      const angle = (-Math.PI * (pair % stride)) / stride;
      const [re, im] = [gain * Math.cos(angle), gain * Math.sin(angle)];
      twiddles.set([gain, 0, gain, 0, re, im, -re, -im], at);
    }
  }
  return twiddles;
}

/** The pairs of a factor that a column reaches. While the strides first rise, it has spread over one block only. */
function reached(factor: number, n: number, column: number): [first: number, end: number] {
  if (factor >= 31 - Math.clz32(n)) return [0, n >> 1];
  const first = (column >> (factor + 1)) << factor;
  return [first, first + (1 << factor)];
}

/** Fills `states` with one column of the identity, and then with what each factor in turn makes of it. */
function run(t: Float32Array, strides: number[], n: number, column: number, states: Float64Array): void {
  states.fill(0, 0, 2 * n * Math.log2(n))[column] = 1;
  for (let factor = 0; factor < strides.length; factor++) {
    const h = strides[factor];
    const [first, end] = reached(factor, n, column);
    for (let pair = first, at = (factor * (n >> 1) + first) * PAIR; pair < end; pair++, at += PAIR) {
      const i = 2 * n * factor + 2 * pair - (pair & (h - 1));
      const j = i + h;
      const ar = states[i];
      const ai = states[i + n];
      const br = states[j];
      const bi = states[j + n];
      states[i + 2 * n] = t[at] * ar - t[at + 1] * ai + t[at + 2] * br - t[at + 3] * bi;
      states[i + 3 * n] = t[at] * ai + t[at + 1] * ar + t[at + 2] * bi + t[at + 3] * br;
      states[j + 2 * n] = t[at + 4] * ar - t[at + 5] * ai + t[at + 6] * br - t[at + 7] * bi;
      states[j + 3 * n] = t[at + 4] * ai + t[at + 5] * ar + t[at + 6] * bi + t[at + 7] * br;
    }
  }
}

/** The used columns of the product, one complex vector after another. */
export function columnsOf(shape: Butterflies, twiddles: Float32Array): Float32Array {
  const [strides, length] = [stridesOf(shape), 2 * shape.size];
  const states = new Float64Array((strides.length + 1) * length);
  const result = new Float32Array(shape.columns.length * length);
  shape.columns.forEach((column, index) => {
    run(twiddles, strides, shape.size, column, states);
    result.set(states.subarray(-length), index * length);
  });
  return result;
}

/** Carries the gradient `g` of one column back through the factors, and adds the share of each to `sums`. */
function runBack(
  t: Float32Array,
  strides: number[],
  column: number,
  states: Float64Array,
  g: Float64Array,
  sums: Float64Array,
): void {
  const n = g.length / 2;
  for (let factor = strides.length - 1; factor >= 0; factor--) {
    const h = strides[factor];
    const from = 2 * n * factor;
    const [first, end] = reached(factor, n, column);
    for (let pair = first, at = (factor * (n >> 1) + first) * PAIR; pair < end; pair++, at += PAIR) {
      const i = 2 * pair - (pair & (h - 1));
      const j = i + h;
      const ar = states[from + i];
      const ai = states[from + i + n];
      const br = states[from + j];
      const bi = states[from + j + n];
      const ur = g[i];
      const ui = g[i + n];
      const vr = g[j];
      const vi = g[j + n];
      sums[at] += ur * ar + ui * ai;
      sums[at + 1] += ui * ar - ur * ai;
      sums[at + 2] += ur * br + ui * bi;
      sums[at + 3] += ui * br - ur * bi;
      sums[at + 4] += vr * ar + vi * ai;
      sums[at + 5] += vi * ar - vr * ai;
      sums[at + 6] += vr * br + vi * bi;
      sums[at + 7] += vi * br - vr * bi;
      g[i] = t[at] * ur + t[at + 1] * ui + t[at + 4] * vr + t[at + 5] * vi;
      g[i + n] = t[at] * ui - t[at + 1] * ur + t[at + 4] * vi - t[at + 5] * vr;
      g[j] = t[at + 2] * ur + t[at + 3] * ui + t[at + 6] * vr + t[at + 7] * vi;
      g[j + n] = t[at + 2] * ui - t[at + 3] * ur + t[at + 6] * vi - t[at + 7] * vr;
    }
  }
}

/** The gradient by the twiddles, from that by `columnsOf`. Each column is computed again, so memory stays small. */
export function twiddleGradient(
  shape: Butterflies,
  twiddles: Float32Array,
  byColumns: Float32Array,
): Float32Array {
  const [strides, length] = [stridesOf(shape), 2 * shape.size];
  const states = new Float64Array((strides.length + 1) * length);
  const [carried, sums] = [new Float64Array(length), new Float64Array(twiddles.length)];
  shape.columns.forEach((column, index) => {
    run(twiddles, strides, shape.size, column, states);
    carried.set(byColumns.subarray(index * length, (index + 1) * length));
    runBack(twiddles, strides, column, states, carried, sums);
  });
  return new Float32Array(sums);
}
