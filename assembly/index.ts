// The SIMD kernels of the built-in backend, in AssemblyScript.
//
// Every kernel works on items `from` up to `to`, so the thread pool can split it. Tensors are NHWC float32
// at byte addresses. No kernel keeps state or allocates: all threads share one memory.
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
