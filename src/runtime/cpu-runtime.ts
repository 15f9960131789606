/** ONNX Runtime for work that is not timed, and needs no provider but a CPU one. Only child processes load this. */
import type * as Ort from 'onnxruntime-web';
import { keepHalvesAsBits } from './tensors.js';

/** In a variable, so that the package builds where this optional one is absent. */
const NATIVE: string = 'onnxruntime-node';

/** The WebAssembly build stands in where the native one is absent. */
export async function cpuRuntime(): Promise<{ ort: typeof Ort; isNative: boolean }> {
  keepHalvesAsBits();
  const runtime = await import(NATIVE).then(
    (ort: typeof Ort) => ({ ort, isNative: true }),
    async () => ({ ort: await import('onnxruntime-web'), isNative: false }),
  );
  runtime.ort.env.logLevel = 'fatal';
  runtime.ort.env.wasm.numThreads = 1;
  return runtime;
}
