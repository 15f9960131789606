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

/** C[m, n] = A[m, k] · B[k, n], where B is stored as [n, k] if `transposed`. */
export function multiply(
  backend: BuiltinBackend,
  { a, b, c, m, k, n, patches }: Product,
  transposed = false,
): void {
  const panels = Math.ceil(n / 8);
  backend.withScratch(panels * 8 * k, (packed) => {
    const strides = transposed ? [1, k] : [n, 1];
    backend.run('packPanels', panels, 8 * k * VALUE_COST, b, packed, k, n, ...strides);
    const layout = patches ? [patches.starts, patches.run, patches.runStep] : [];
    const args = [a, packed, c, m, k, n, ...layout];
    backend.run(patches ? 'matmulPatches' : 'matmul', Math.ceil(m / 4), 4 * k * n, ...args);
  });
}

/** C[k, n] = A[m, k]ᵀ · B[m, n]. */
export function multiplyOuter(backend: BuiltinBackend, { a, b, c, m, k, n, patches }: Product): void {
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
    else multiply(backend, { ...operands, m, k, n }, transposeB);
  }
  return info;
};

export const MATMUL_KERNELS: FastKernels = { BatchMatMul: batchMatMul };
