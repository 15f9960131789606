/** The native tier: the addon that came with the package, or else one that is built here once. */
import { existsSync } from 'node:fs';
import { totalmem } from 'node:os';
import { dirname, join } from 'node:path';
import { cacheFolder } from '../../support/cache-folder.js';
import { throwIfAborted } from '../../support/call.js';
import { InputError, messageOf } from '../../support/errors.js';
import { makeFolder, packagePath } from '../../support/files.js';
import { awaitLock } from '../../support/lock.js';
import type { OnProgress } from '../../support/progress.js';
import { INSTRUCTIONS, loadAddon, type Instructions, type Tier } from './code.js';
import { compileAddon, sourceDigest } from './compile.js';
import { granted, Heap, LESS_MEMORY, refusalOf } from './heap.js';

const REGION_BYTES = 2 ** 30;
const ALIGNMENT = 4096;
const SYSTEM = `${process.platform}-${process.arch}`;

export function packedAddon(): string {
  return packagePath(`dist/backend/kernels-${SYSTEM}.node`);
}

/** One that was packed elsewhere may need another C library. */
function loads(path: string): boolean {
  try {
    return existsSync(path) && Boolean(loadAddon(path));
  } catch {
    return false;
  }
}

/** The path of an addon that loads. The error says why there is none. */
export async function findAddon(onProgress: OnProgress, packed = packedAddon()): Promise<string> {
  if (loads(packed)) return packed;
  const path = join(cacheFolder(), 'kernels', `${SYSTEM}-${sourceDigest()}.node`);
  if (loads(path)) return path;
  try {
    makeFolder(dirname(path));
  } catch (error) {
    throw new Error(
      `they must be compiled, but ${dirname(path)} cannot be written. Name another folder in TRIMTAB_CACHE_DIR`,
      { cause: error },
    );
  }
  const unlock = await awaitLock(path, throwIfAborted);
  try {
    const onStart = (): void => onProgress({ type: 'note', message: 'Compiling the native kernels, once.' });
    if (!loads(path)) await compileAddon(path, { onStart });
  } finally {
    unlock();
  }
  try {
    loadAddon(path);
  } catch (error) {
    throw new Error(`${path} does not load: ${messageOf(error).split('\n')[0]}`, { cause: error });
  }
  return path;
}

/** Those that this processor has, fastest first. */
export function instructionsOf(addon: string): Instructions[] {
  return (Object.keys(INSTRUCTIONS) as Instructions[]).filter((name) => name in loadAddon(addon));
}

/** Of what the machine has, or its container. The rest is for Node, the data and ONNX Runtime. */
function systemBytes(): number {
  const all = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return Math.floor(Math.max(all / 2, 0.9 * all - 2 ** 30));
}

export function nativeTier(addon: string, instructions: Instructions, mostBytes = systemBytes()): Tier {
  // The end of a region that no block has reached takes no memory.
  let used = 0;
  function checkRoom(more: number): void {
    if (used + more <= mostBytes) return;
    throw new InputError(
      `Training needs more than the ${Math.round(mostBytes / 2 ** 20)} MB of memory that this machine can spare. ${LESS_MEMORY}`,
    );
  }
  const heap = new Heap(mostBytes, (needed) => {
    checkRoom(needed);
    const bytes = Math.max(needed, REGION_BYTES);
    const buffer = granted(() => new SharedArrayBuffer(bytes + ALIGNMENT), refusalOf(used + bytes));
    const base = granted(() => loadAddon(addon).adopt(new Float32Array(buffer)), refusalOf(used + bytes));
    const start = Math.ceil(base / ALIGNMENT) * ALIGNMENT;
    let reached = start;
    function reach(end: number): ArrayBufferLike {
      if (end <= reached) return buffer;
      checkRoom(end - reached);
      [used, reached] = [used + end - reached, end];
      return buffer;
    }
    return { start, end: start + bytes, base, reach };
  });
  return { code: { addon, instructions }, heap };
}
