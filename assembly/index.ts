// The SIMD kernels of the built-in backend, in AssemblyScript.
//
// Every kernel works on items `from` up to `to`, so the thread pool can split it. Tensors are NHWC float32
// at byte addresses. No kernel keeps state or allocates: all threads share one memory.
//
// V8 issues all loads of a loop's body before its arithmetic. A loop therefore spills unless its sums and everything
// that it loads fit in the 15 vector registers that x64 leaves it, which is what sets the sizes of the tiles.
export * from './activation';
export * from './affine';
export * from './along';
export * from './batch-norm';
export * from './copy';
export * from './depthwise';
export * from './elementwise';
export * from './matmul';
export * from './optimizer';
export * from './patches';
export * from './pool';
export * from './rows';
export { storeWindow } from './window';
