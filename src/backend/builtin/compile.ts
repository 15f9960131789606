import { readFileSync } from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { packagePath } from '../../support/files.js';

/** `fused` multiplies and adds in one instruction of relaxed SIMD, which makes a matrix product a third faster. */
const FILES = { plain: 'kernels.wasm', fused: 'kernels-fused.wasm' };
export type Build = keyof typeof FILES;

function read(build: Build): Uint8Array<ArrayBuffer> {
  return readFileSync(packagePath(`dist/backend/${FILES[build]}`));
}

/** Node 20 has relaxed SIMD behind a flag, which only lets more modules compile. Later versions have it on. */
function takesFused(): boolean {
  const bytes = read('fused');
  if (WebAssembly.validate(bytes)) return true;
  setFlagsFromString('--experimental-wasm-relaxed-simd');
  return WebAssembly.validate(bytes);
}

export function compileKernels(build: Build = takesFused() ? 'fused' : 'plain'): WebAssembly.Module {
  return new WebAssembly.Module(read(build));
}
