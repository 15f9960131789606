/** The files that the page loads. They are looked up by name: no part of a request ever becomes a path. */
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { packagePath } from '../../support/files.js';

const MODULES = [
  'support/errors',
  'support/escape',
  'support/numbers',
  ...['adapter', 'calls', 'engine', 'libraries', 'placement', 'providers', 'slices', 'tensors'].map(
    (name) => `runtime/${name}`,
  ),
  ...['identity', 'page', 'wire', 'worker'].map((name) => `runtime/browser/${name}`),
];
const RUNTIME_FILES = [
  'ort.wasm.min.mjs',
  'ort-wasm-simd-threaded.mjs',
  'ort-wasm-simd-threaded.wasm',
  'ort.webgpu.min.mjs',
  'ort-wasm-simd-threaded.asyncify.mjs',
  'ort-wasm-simd-threaded.asyncify.wasm',
];

/** From the path in a URL, after the token, to the file. */
export function pageAssets(): Map<string, string> {
  const runtimeFolder = dirname(createRequire(import.meta.url).resolve('onnxruntime-web'));
  return new Map([
    ['', packagePath('page/index.html')],
    ['style.css', packagePath('page/style.css')],
    ...MODULES.map((name) => [`${name}.js`, packagePath(`dist/${name}.js`)] as const),
    ...RUNTIME_FILES.map((name) => [`ort/${name}`, join(runtimeFolder, name)] as const),
  ]);
}
