import type * as tf from '@tensorflow/tfjs';
import { clamp, product } from '../../support/numbers.js';
import { VALUE_COST, type BuiltinBackend } from '../builtin/backend.js';
import { copyBox, view } from './copy.js';
import { roundUp, type FastKernel, type FastKernels } from './kernel.js';

/** Byte addresses of the operands and the result, and the sizes of the product. */
export interface Product {
  a: number;
  b: number;
  c: number;
  m: number;
  k: number;
  n: number;
  /** Makes the rows of A the patches of a convolution, as `assembly/tiles.ts` describes. */
  patches?: { starts: number; run: number; runStep: number };
}

/** Sums over a batch are cut into at most this many parts: by shape alone, so any thread count agrees. */
export const MOST_PARTS = 16;

/** The values of B that are packed and multiplied at a time, so that they stay in the second-level cache. */
const BLOCK_VALUES = 2 ** 16;
/** With fewer columns in a block, reading A again would cost more than the block saves. */
const FEWEST_COLUMNS = 32;
/** From this size of k and n, a weight's gradient repays packing both of its operands. */
const LARGE_SIDE = 128;
/** The rows of those operands that are packed at a time. */
const SLICE_ROWS = 256;
/** That of `matmulPanels` in `assembly/matmul.ts`. */
const BLOCK_COLUMNS = 128;

/** Where B's values lie: its rows come in runs, which are `runStride` apart. */
export type Layout = [kStride: number, nStride: number, run: number, runStride: number];

/** The layout of a B that is stored as [n, k]. */
export function transposedLayout(k: number): Layout {
  return [1, k, k, 0];
}

function pack(
  backend: BuiltinBackend,
  b: number,
  packed: number,
  [k, n]: number[],
  layout: Layout,
  starts = 0,
): void {
  backend.run('packPanels', Math.ceil(n / 8), 8 * k * VALUE_COST, b, packed, k, n, ...layout, starts);
}

/** C[m, n] = A[m, k] · B[k, n]. */
export function multiply(
  backend: BuiltinBackend,
  { a, b, c, m, k, n, patches }: Product,
  layout: Layout = [n, 1, k, 0],
): void {
  const blocks = Math.max(1, Math.floor(n / Math.max(FEWEST_COLUMNS, BLOCK_VALUES / k)));
  const width = roundUp(n / blocks, 8);
  const rows = patches ? [patches.starts, patches.run, patches.runStep] : [];
  backend.withScratch(width * k, (packed) => {
    for (let first = 0; first < n; first += width) {
      const columns = Math.min(width, n - first);
      pack(backend, b + 4 * first * layout[1], packed, [k, columns], layout);
      const args = [a, packed, c + 4 * first, m, k, columns, n, ...rows];
      backend.run(patches ? 'matmulPatches' : 'matmul', Math.ceil(m / 4), 4 * k * columns, ...args);
    }
  });
}

/** Adds up C[k, n] = A[m, k]ᵀ · B[m, n] over slices of rows. Read in place, long rows would thrash the cache. */
function multiplyPanels(backend: BuiltinBackend, { a, b, c, m, k, n, patches }: Product): void {
  const { starts = 0, run = k, runStep = 0 } = patches ?? {};
  const [paddedK, paddedN] = [roundUp(k, 8), roundUp(n, 8)];
  const sliceRows = Math.ceil(m / Math.ceil(m / SLICE_ROWS));
  const isPadded = paddedK * paddedN > k * n;
  backend.withScratch(sliceRows * (paddedK + paddedN) + (isPadded ? paddedK * paddedN : 0), (left) => {
    const right = left + 4 * sliceRows * paddedK;
    const sums = isPadded ? right + 4 * sliceRows * paddedN : c;
    backend.run('fill', paddedK * paddedN, VALUE_COST / 4, sums, 0);
    for (let first = 0; first < m; first += sliceRows) {
      const rows = Math.min(sliceRows, m - first);
      for (let index = 0; index < k / run; index++) {
        const [from, to] = [a + 4 * (starts ? index * runStep : first * k), left + 4 * index * run * rows];
        pack(backend, from, to, [rows, run], [k, 1, rows, 0], starts && starts + 4 * first);
      }
      pack(backend, b + 4 * first * n, right, [rows, n], [n, 1, rows, 0]);
      const items = (Math.ceil(n / BLOCK_COLUMNS) * paddedK) / 4;
      backend.run('matmulPanels', items, 4 * rows * BLOCK_COLUMNS, left, right, sums, rows, paddedK, paddedN);
    }
    if (isPadded) copyBox(backend, [k, n], view(sums, [paddedK, paddedN]), view(c, [k, n]));
  });
}

/** C[k, n] = A[m, k]ᵀ · B[m, n]. */
export function multiplyOuter(backend: BuiltinBackend, operands: Product): void {
  const { a, b, c, m, k, n, patches } = operands;
  if (Math.min(k, n) >= LARGE_SIDE && (patches?.run ?? 8) % 8 === 0) return multiplyPanels(backend, operands);
  const { starts = 0, run = k, runStep = 0 } = patches ?? {};
  const [runs, paddedRun, paddedN] = [k / run, roundUp(run, 4), roundUp(n, 8)];
  const paddedK = runs * paddedRun;
  const partSize = paddedK * paddedN;
  // Many rows split into parts; a large result splits into bands instead, which need no extra memory.
  const partRows = Math.ceil(m / clamp(Math.floor(Math.min(m / 256, 2 ** 18 / partSize)), 1, MOST_PARTS));
  const count = Math.ceil(m / partRows);
  const bandRows = roundUp(paddedK / Math.ceil(MOST_PARTS / count), 16);
  const items = count * Math.ceil(paddedK / bandRows);
  backend.withScratch(count * partSize, (parts) => {
    const args = [a, b, parts, m, patches ? paddedK : k, n, partRows, bandRows, starts, paddedRun, runStep];
    backend.run('matmulOuter', items, partRows * bandRows * n, ...args);
    for (let index = 0; index < runs; index++) {
      const [from, to] = [parts + 4 * index * paddedRun * paddedN, c + 4 * index * run * n];
      backend.run('sumParts', run, count * n * VALUE_COST, from, to, count, partSize, paddedN, n);
    }
  });
}

/** From this many products of a batch, with up to so many values in B, calls would cost more than packing saves. */
const MANY_PRODUCTS = 16;
const SMALL_MATRIX = 2 ** 13;

/** `count` small products in one call. A has the strides given, and B is stored as [n, k] if `transposed`. */
function multiplyMany(
  backend: BuiltinBackend,
  { a, b, c, m, k, n }: Product,
  count: number,
  strides: number[],
  transposed?: boolean,
): void {
  const run = (right: number): void =>
    backend.run('along', count * Math.ceil(m / 4), 4 * k * n, a, right, c, k, m, n, m * k, ...strides);
  if (!transposed) return run(b);
  backend.withScratch(count * k * n, (upright) => {
    copyBox(backend, [count, k, n], { address: b, strides: [k * n, 1, k] }, view(upright, [count, k, n]));
    run(upright);
  });
}

const batchMatMul: FastKernel<tf.BatchMatMulAttrs> = (backend, { a, b }, { transposeA, transposeB }) => {
  const batch = a.shape.slice(0, -2);
  if ((transposeA && transposeB) || batch.join() !== b.shape.slice(0, -2).join()) return undefined;
  const [m, k] = a.shape.slice(-2);
  const [shared, n] = transposeB ? b.shape.slice(-2).reverse() : b.shape.slice(-2);
  if (shared !== (transposeA ? m : k)) return undefined;
  const rows = transposeA ? k : m;
  const { info, address } = backend.output([...batch, rows, n]);
  if (product(batch) >= MANY_PRODUCTS && shared * n <= SMALL_MATRIX) {
    const operands = { a: backend.addressOf(a), b: backend.addressOf(b), c: address, m: rows, k: shared, n };
    multiplyMany(backend, operands, product(batch), transposeA ? [1, k] : [k, 1], transposeB);
    return info;
  }
  for (let index = 0; index < product(batch); index++) {
    const operands = {
      a: backend.addressOf(a) + 4 * index * m * k,
      b: backend.addressOf(b) + 4 * index * shared * n,
      c: address + 4 * index * rows * n,
    };
    if (transposeA) multiplyOuter(backend, { ...operands, m, k, n });
    else multiply(backend, { ...operands, m, k, n }, transposeB ? transposedLayout(k) : undefined);
  }
  return info;
};

export const MATMUL_KERNELS: FastKernels = { BatchMatMul: batchMatMul };
