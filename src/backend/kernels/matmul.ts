import type * as tf from '@tensorflow/tfjs';
import { clamp, product } from '../../support/numbers.js';
import { roundUp, VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { AS_IT_IS, type FastKernel, type FastKernels, type Finish } from './kernel.js';

/** Rows that are the pixels of images, with the values between them. `kernels/matmul.c` has these too. */
export type Pixels = [width: number, height: number, xStep: number, yStep: number, imageStep: number];
const PLAIN: Pixels = [0, 0, 0, 0, 0];

/** Byte addresses of the operands and the result, and the sizes of the product. */
export interface Product {
  a: number;
  b: number;
  c: number;
  m: number;
  k: number;
  n: number;
  /** Makes the rows of A the patches of a convolution, which consist of runs of values. */
  patches?: { pixels: Pixels; run: number; runStep: number };
}

/** Sums over a batch are cut into at most this many parts: by shape alone, so any thread count agrees. */
export const MOST_PARTS = 16;

/** Blocks have whole tiles and panels on every tier. */
const [TILE_ROWS, PANEL] = [24, 64];
/** The most rows of a block in `kernels/matmul.c`. */
const BLOCK_ROWS = 96;
/** The values of B in a block. */
const BLOCK_VALUES = 2 ** 16;
/** With fewer items, some threads would idle. */
export const FEWEST_ITEMS = 8;

/** Where B's values lie. Its rows come as [*, across, run]. */
export type Layout = [
  columnStep: number,
  run: number,
  rowStep: number,
  across: number,
  acrossStep: number,
  downStep: number,
];

/** The layout of a B that is stored as [n, k]. */
export function transposedLayout(k: number): Layout {
  return [k, k, 1, 1, 0, 0];
}

/** The size of even blocks of at most about `most`, as a multiple. */
export function evenly(whole: number, most: number, multiple = 1): number {
  return roundUp(whole / Math.ceil(whole / most), multiple);
}

interface Options {
  layout?: Layout;
  /** The products of a batch, whose matrices follow each other. */
  count?: number;
  /** Where the rows of C go, if not one after the other. */
  writes?: Pixels;
  finish?: Finish;
}

/** C[m, n] = A[m, k] · B[k, n]. */
export function multiply(
  backend: BuiltinBackend,
  { a, b, c, m, k, n, patches }: Product,
  { layout = [1, k, n, 1, 0, 0], count = 1, writes = PLAIN, finish = AS_IT_IS }: Options = {},
): void {
  const { pixels = PLAIN, run = k, runStep = 0 } = patches ?? {};
  const wanted = Math.ceil(FEWEST_ITEMS / count / Math.ceil(m / BLOCK_ROWS));
  const columns = evenly(n, Math.max(PANEL, Math.min(BLOCK_VALUES / k, n / wanted)), PANEL);
  const across = Math.ceil(n / columns);
  const rows = evenly(m, across < wanted ? 2 * TILE_ROWS : BLOCK_ROWS, TILE_ROWS);
  backend.withScratch(count * k * roundUp(n), (packed) => {
    backend.run('pack', count * Math.ceil(n / PANEL), PANEL * k * VALUE_COST, b, packed, k, n, ...layout);
    const args = [a, packed, c, m, k, n, rows, columns, run, runStep, ...pixels, ...writes, ...finish];
    const cost = Math.min(rows, m) * (k + 2 * VALUE_COST) * Math.min(columns, n);
    backend.run('multiply', count * Math.ceil(m / rows) * across, cost, ...args);
  });
}

/** The rows of both sides that are multiplied at a time, and the largest block of the result. */
const SLICE_ROWS = 128;
const OUTER_BLOCK = [384, 256];

/** For each `partRows` of the m rows, a matrix C[k, n] = A[m, k]ᵀ · B[m, n]. All parts may share one A. */
export function multiplyTransposed(
  backend: BuiltinBackend,
  { a, b, c, m, k, n, patches }: Product,
  partRows: number,
  isShared = false,
): void {
  const { pixels = PLAIN, run = k, runStep = 0 } = patches ?? {};
  const parts = Math.ceil(m / partRows);
  const columns = Math.min(roundUp(n), evenly(n, OUTER_BLOCK[1], PANEL));
  const across = Math.ceil(n / columns);
  const rows = Math.min(
    k,
    evenly(k, Math.min(OUTER_BLOCK[0], (k * parts * across) / FEWEST_ITEMS), TILE_ROWS),
  );
  const slice = evenly(partRows, SLICE_ROWS);
  backend.withRoom(slice * (roundUp(rows) + columns), (room) => {
    const args = [m, k, n, partRows, slice, rows, columns, Number(isShared), run, runStep, ...pixels];
    backend.run(
      'multiplyOuter',
      parts * Math.ceil(k / rows) * across,
      partRows * rows * columns,
      a,
      b,
      c,
      ...room,
      ...args,
    );
  });
}

/** Has `write` make `count` matrices of [rows, columns], and adds them up into `out`. */
export function summing(
  backend: BuiltinBackend,
  out: number,
  [count, rows, columns]: number[],
  write: (parts: number) => void,
): void {
  if (count === 1) return write(out);
  backend.withScratch(count * rows * columns, (parts) => {
    write(parts);
    backend.run(
      'sumParts',
      rows,
      count * columns * VALUE_COST,
      parts,
      out,
      count,
      rows * columns,
      columns,
      columns,
    );
  });
}

/** C[k, n] = A[m, k]ᵀ · B[m, n]. A small result is summed in parts, and a large one has blocks enough to share. */
export function multiplyOuter(backend: BuiltinBackend, operands: Product): void {
  const { c, m, k, n } = operands;
  const blocks = Math.ceil(k / OUTER_BLOCK[0]) * Math.ceil(n / OUTER_BLOCK[1]);
  const wanted = blocks === 1 && k * n < BLOCK_VALUES / 4 ? MOST_PARTS : Math.ceil(FEWEST_ITEMS / blocks);
  const partRows = Math.ceil(m / clamp(Math.floor(m / (2 * SLICE_ROWS)), 1, wanted));
  summing(backend, c, [Math.ceil(m / partRows), k, n], (parts) =>
    multiplyTransposed(backend, { ...operands, c: parts }, partRows),
  );
}

const batchMatMul: FastKernel<tf.BatchMatMulAttrs> = (backend, inputs, { transposeA, transposeB }) => {
  const batch = inputs.a.shape.slice(0, -2);
  if ((transposeA && transposeB) || batch.join() !== inputs.b.shape.slice(0, -2).join()) return undefined;
  const [m, k] = inputs.a.shape.slice(-2);
  const [shared, n] = transposeB ? inputs.b.shape.slice(-2).reverse() : inputs.b.shape.slice(-2);
  if (shared !== (transposeA ? m : k)) return undefined;
  const { info, address: c } = backend.output([...batch, transposeA ? k : m, n]);
  const count = product(batch);
  const operands = { a: backend.addressOf(inputs.a), b: backend.addressOf(inputs.b), c, m, k, n };
  if (!transposeA)
    multiply(backend, operands, { count, layout: transposeB ? transposedLayout(k) : undefined });
  else if (count === 1) multiplyOuter(backend, operands);
  else multiplyTransposed(backend, { ...operands, m: count * m }, m);
  return info;
};

export const MATMUL_KERNELS: FastKernels = { BatchMatMul: batchMatMul };
