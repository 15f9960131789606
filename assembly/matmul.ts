// Matrix products on a 4x8 register tile: 8 accumulators, 2 values of B and a broadcast of A fit the 16
// vector registers of x64 without spilling.
import { Lanes } from './lanes';

/** Rows of A and B multiplied at a time in `matmulOuter`, so that both stay in the first-level cache. */
const OUTER_ROWS = 64;

/** Copies B into zero-padded panels of 8 columns. The strides make it serve for Bᵀ too. Items: panels. */
export function packPanels(
  from: i32,
  to: i32,
  b: usize,
  packed: usize,
  k: i32,
  n: i32,
  kStride: i32,
  nStride: i32,
): void {
  for (let panel = from; panel < to; panel++) {
    const width = min(8, n - panel * 8);
    let out = Lanes.at(packed, panel * k * 8);
    for (let p = 0; p < k; p++, out += 32) {
      const row = Lanes.at(b, p * kStride + panel * 8 * nStride);
      if (nStride == 1 && width == 8) {
        Lanes.storePair(out, v128.load(row), v128.load(row, 16), 8);
        continue;
      }
      for (let j = 0; j < 8; j++) {
        store<f32>(Lanes.at(out, j), j < width ? load<f32>(Lanes.at(row, j * nStride)) : 0);
      }
    }
  }
}

/** C[m, n] = A[m, k] · B, with B packed. Items: groups of 4 rows. */
export function matmul(from: i32, to: i32, a: usize, packed: usize, c: usize, m: i32, k: i32, n: i32): void {
  for (let group = from; group < to; group++) {
    // Rows past the end repeat the last one, which is then stored more than once.
    const i0 = group * 4;
    const i1 = min(i0 + 1, m - 1);
    const i2 = min(i0 + 2, m - 1);
    const i3 = min(i0 + 3, m - 1);
    let b = packed;
    for (let j = 0; j < n; j += 8) {
      let a0 = Lanes.at(a, i0 * k),
        a1 = Lanes.at(a, i1 * k),
        a2 = Lanes.at(a, i2 * k),
        a3 = Lanes.at(a, i3 * k);
      let c00 = f32x4.splat(0),
        c01 = c00,
        c10 = c00,
        c11 = c00,
        c20 = c00,
        c21 = c00,
        c30 = c00,
        c31 = c00;
      const end = Lanes.at(b, k * 8);
      do {
        const b0 = v128.load(b);
        const b1 = v128.load(b, 16);
        let x = v128.load32_splat(a0);
        c00 = Lanes.madd(c00, x, b0);
        c01 = Lanes.madd(c01, x, b1);
        x = v128.load32_splat(a1);
        c10 = Lanes.madd(c10, x, b0);
        c11 = Lanes.madd(c11, x, b1);
        x = v128.load32_splat(a2);
        c20 = Lanes.madd(c20, x, b0);
        c21 = Lanes.madd(c21, x, b1);
        x = v128.load32_splat(a3);
        c30 = Lanes.madd(c30, x, b0);
        c31 = Lanes.madd(c31, x, b1);
        a0 += 4;
        a1 += 4;
        a2 += 4;
        a3 += 4;
        b += 32;
      } while (b != end);
      Lanes.storePair(Lanes.at(c, i0 * n + j), c00, c01, n - j);
      Lanes.storePair(Lanes.at(c, i1 * n + j), c10, c11, n - j);
      Lanes.storePair(Lanes.at(c, i2 * n + j), c20, c21, n - j);
      Lanes.storePair(Lanes.at(c, i3 * n + j), c30, c31, n - j);
    }
  }
}

/** Adds 4 columns of A, transposed, times all of B to 4 rows of `out`. */
function outerRows(a: usize, b: usize, out: usize, rows: i32, k: i32, n: i32, outStep: usize): void {
  const aStep = (k as usize) << 2;
  const bStep = (n as usize) << 2;
  const end = a + (rows as usize) * aStep;
  for (let j = 0; j < n; j += 8, out += 32) {
    let c00 = v128.load(out),
      c01 = v128.load(out, 16);
    let c10 = v128.load(out + outStep),
      c11 = v128.load(out + outStep, 16);
    let c20 = v128.load(out + 2 * outStep),
      c21 = v128.load(out + 2 * outStep, 16);
    let c30 = v128.load(out + 3 * outStep),
      c31 = v128.load(out + 3 * outStep, 16);
    let pa = a;
    let pb = Lanes.at(b, j);
    do {
      const b0 = v128.load(pb);
      const b1 = v128.load(pb, 16);
      let x = v128.load32_splat(pa);
      c00 = Lanes.madd(c00, x, b0);
      c01 = Lanes.madd(c01, x, b1);
      x = v128.load32_splat(pa, 4);
      c10 = Lanes.madd(c10, x, b0);
      c11 = Lanes.madd(c11, x, b1);
      x = v128.load32_splat(pa, 8);
      c20 = Lanes.madd(c20, x, b0);
      c21 = Lanes.madd(c21, x, b1);
      x = v128.load32_splat(pa, 12);
      c30 = Lanes.madd(c30, x, b0);
      c31 = Lanes.madd(c31, x, b1);
      pa += aStep;
      pb += bStep;
    } while (pa != end);
    Lanes.storePair(out, c00, c01, 8);
    Lanes.storePair(out + outStep, c10, c11, 8);
    Lanes.storePair(out + 2 * outStep, c20, c21, 8);
    Lanes.storePair(out + 3 * outStep, c30, c31, 8);
  }
}

/**
 * Partial sums of A[m, k]ᵀ · B[m, n], the gradient of a weight. Part p covers `partRows` rows and writes its
 * own matrix, padded to whole tiles, for `sumParts`. Items: each part's bands of `bandRows` output rows.
 */
export function matmulOuter(
  from: i32,
  to: i32,
  a: usize,
  b: usize,
  parts: usize,
  m: i32,
  k: i32,
  n: i32,
  partRows: i32,
  bandRows: i32,
): void {
  const paddedK = (k + 3) & ~3;
  const paddedN = (n + 7) & ~7;
  const bands = (paddedK + bandRows - 1) / bandRows;
  for (let item = from; item < to; item++) {
    const part = item / bands;
    const first = (item % bands) * bandRows;
    const last = min(first + bandRows, paddedK);
    const out = Lanes.at(parts, part * paddedK * paddedN);
    memory.fill(Lanes.at(out, first * paddedN), 0, (last - first) * paddedN * 4);
    const end = min(m, (part + 1) * partRows);
    for (let row = part * partRows; row < end; row += OUTER_ROWS) {
      const rows = min(OUTER_ROWS, end - row);
      for (let i = first; i < last; i += 4) {
        outerRows(
          Lanes.at(a, row * k + i),
          Lanes.at(b, row * n),
          Lanes.at(out, i * paddedN),
          rows,
          k,
          n,
          paddedN * 4,
        );
      }
    }
  }
}

/** Adds `count` padded matrices in a fixed order, so the sum does not depend on the threads. Items: rows. */
export function sumParts(
  from: i32,
  to: i32,
  parts: usize,
  out: usize,
  count: i32,
  partSize: i32,
  paddedN: i32,
  n: i32,
): void {
  for (let i = from; i < to; i++) {
    for (let j = 0; j < n; j += 4) {
      let total = f32x4.splat(0);
      for (let part = 0; part < count; part++) {
        total = f32x4.add(total, v128.load(Lanes.at(parts, part * partSize + i * paddedN + j)));
      }
      Lanes.store(Lanes.at(out, i * n + j), total, n - j);
    }
  }
}
