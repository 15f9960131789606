// Matrix products. `tiles.ts` has their inner loops, and says how a convolution is one.
import { Lanes } from './lanes';
import { Tiles } from './tiles';

/** Rows of A and B multiplied at a time in `matmulOuter`, so that both stay in the first-level cache. */
const OUTER_ROWS = 64;

/** The columns that `matmulPanels` takes at a time, so that their panels stay in the second-level cache. */
const BLOCK_COLUMNS = 128;

/**
 * Copies B[k, n] into zero-padded panels of 8 columns. Its rows come in runs of `run`, `runStride` apart, or begin at
 * `starts` unless that is 0. So it serves for Bᵀ, a flipped filter and patches too. Items: panels.
 */
export function packPanels(
  from: i32,
  to: i32,
  b: usize,
  packed: usize,
  k: i32,
  n: i32,
  kStride: i32,
  nStride: i32,
  run: i32,
  runStride: i32,
  starts: usize,
): void {
  const step = Lanes.at(0, nStride);
  for (let panel = from; panel < to; panel++) {
    const width = min(8, n - panel * 8);
    let out = Lanes.at(packed, panel * k * 8);
    for (let first = 0, corner = panel * 8 * nStride; first < k; first += run, corner += runStride) {
      for (let p = 0; p < run; p++, out += 32) {
        const row = Lanes.at(b, corner + (starts ? load<i32>(Lanes.at(starts, p)) : p * kStride));
        if (width < 8) {
          for (let j = 0; j < 8; j++)
            store<f32>(Lanes.at(out, j), j < width ? load<f32>(Lanes.at(row, j * nStride)) : 0);
        } else if (nStride == 1) Lanes.storePair(out, v128.load(row), v128.load(row, 16), 8);
        else Lanes.storePair(out, Lanes.strided(row, step), Lanes.strided(row + 4 * step, step), 8);
      }
    }
  }
}

/** C[m, n] = A[m, k] · B, with B packed, and the rows of C `cRow` values apart. Items: groups of 4 rows. */
export function matmul(
  from: i32,
  to: i32,
  a: usize,
  packed: usize,
  c: usize,
  m: i32,
  k: i32,
  n: i32,
  cRow: i32,
): void {
  Tiles.multiply(from, to, a, packed, c, m, k, n, cRow, 0, 0, 0, false);
}

export function matmulPatches(
  from: i32,
  to: i32,
  a: usize,
  packed: usize,
  c: usize,
  m: i32,
  k: i32,
  n: i32,
  cRow: i32,
  starts: usize,
  run: i32,
  runStep: i32,
): void {
  Tiles.multiply(from, to, a, packed, c, m, k, n, cRow, starts, run, runStep, true);
}

function outerRows(a: usize, b: usize, out: usize, rows: i32, k: i32, n: i32, outStep: usize): void {
  Tiles.outer(a, b, out, rows, k, n, outStep, 0, false);
}

function outerPatches(
  a: usize,
  b: usize,
  out: usize,
  rows: i32,
  starts: usize,
  n: i32,
  outStep: usize,
): void {
  Tiles.outer(a, b, out, rows, 0, n, outStep, starts, true);
}

/**
 * Partial sums of A[m, k]ᵀ · B[m, n], the gradient of a weight. Part p covers `partRows` rows and writes its
 * own matrix, padded to whole tiles, for `sumParts`. Items: each part's bands of `bandRows` output rows.
 * A is patched unless `starts` is 0, and its `run` must then be a multiple of 4.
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
  starts: usize,
  run: i32,
  runStep: i32,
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
        const rowsOfB = Lanes.at(b, row * n);
        const tile = Lanes.at(out, i * paddedN);
        if (starts) {
          const columns = Lanes.at(a, (i / run) * runStep + (i % run));
          outerPatches(columns, rowsOfB, tile, rows, Lanes.at(starts, row), n, paddedN * 4);
        } else outerRows(Lanes.at(a, row * k + i), rowsOfB, tile, rows, k, n, paddedN * 4);
      }
    }
  }
}

function outerPanel(a: usize, b: usize, out: usize, rows: i32, outStep: usize): void {
  Tiles.outer(a, b, out, rows, 8, 8, outStep, 0, false);
}

/**
 * Adds A[rows, k]ᵀ · B[rows, n] to C, with both packed. `k` is a multiple of 4, and `n` of 8.
 * Items: for each block of columns, the groups of 4 rows of C.
 */
export function matmulPanels(
  from: i32,
  to: i32,
  a: usize,
  b: usize,
  c: usize,
  rows: i32,
  k: i32,
  n: i32,
): void {
  for (let item = from; item < to; item++) {
    const i = (item % (k >> 2)) * 4;
    const first = (item / (k >> 2)) * BLOCK_COLUMNS;
    const columns = Lanes.at(a, (i & ~7) * rows + (i & 7));
    for (let j = first; j < min(n, first + BLOCK_COLUMNS); j += 8)
      outerPanel(columns, Lanes.at(b, j * rows), Lanes.at(c, i * n + j), rows, n * 4);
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
