/** The WebAssembly tier, which runs everywhere. */
import { readFileSync } from 'node:fs';
import { setFlagsFromString } from 'node:v8';
import { InputError } from '../../support/errors.js';
import { packagePath } from '../../support/files.js';
import type { Tier } from './code.js';
import { granted, Heap, LESS_MEMORY, refusalOf } from './heap.js';

export const PAGE_BYTES = 65536;
export const MOST_PAGES = 65536;
const GROWTH_PAGES = 256;

/** `fused` multiplies and adds in one instruction of relaxed SIMD, which makes a matrix product a third faster. */
export type Build = 'plain' | 'fused';

export function wasmPath(build: Build): string {
  return packagePath(`dist/backend/kernels-${build}.wasm`);
}

/** Node 20 has relaxed SIMD behind a flag, which only lets more modules compile. Later versions have it on. */
function takesFused(): boolean {
  const bytes = readFileSync(wasmPath('fused'));
  if (WebAssembly.validate(bytes)) return true;
  setFlagsFromString('--experimental-wasm-relaxed-simd');
  return WebAssembly.validate(bytes);
}

export function wasmTier(build: Build = takesFused() ? 'fused' : 'plain', mostPages = MOST_PAGES): Tier {
  const memory = granted(
    () => new WebAssembly.Memory({ initial: 1, maximum: mostPages, shared: true }),
    'The system refuses the address space that WebAssembly reserves, about 10 GB. Lift the limit of "ulimit -v".',
  );
  const mostBytes = mostPages * PAGE_BYTES;
  let [buffer, isTaken] = [memory.buffer, false];
  function reach(bytes: number): ArrayBufferLike {
    if (bytes <= buffer.byteLength) return buffer;
    const pages = Math.min(mostPages, Math.ceil(bytes / PAGE_BYTES) + GROWTH_PAGES);
    granted(() => memory.grow(pages - buffer.byteLength / PAGE_BYTES), refusalOf(bytes));
    return (buffer = memory.buffer);
  }
  const heap = new Heap(mostBytes, () => {
    if (isTaken) {
      throw new InputError(
        `Training needs more than the ${mostBytes / 2 ** 20} MB that WebAssembly can address. ${LESS_MEMORY} The native tier has no such limit: "trimtab doctor" says whether it runs here.`,
      );
    }
    isTaken = true;
    // The first page holds the module's own constants, and no block may end where addresses wrap around.
    return { start: PAGE_BYTES, end: mostBytes - PAGE_BYTES, base: 0, reach };
  });
  return { code: { module: new WebAssembly.Module(readFileSync(wasmPath(build))), memory }, heap };
}
