import { isAborted } from '../../support/call.js';
import { InputError, messageOf } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { INSTRUCTIONS, type Tier } from './code.js';
import { findAddon, instructionsOf, nativeTier } from './native.js';
import { wasmTier } from './wasm.js';

interface Choice {
  description: string;
  /** Each backend has a memory of its own. */
  open: () => Tier;
}

const WASM: Choice = { description: 'WebAssembly SIMD', open: () => wasmTier() };

async function findNative(onProgress: OnProgress): Promise<Choice> {
  const addon = await findAddon(onProgress);
  const [best] = instructionsOf(addon);
  if (!best) throw new Error('this processor lacks AVX2 or FMA');
  return { description: `native ${INSTRUCTIONS[best]}`, open: () => nativeTier(addon, best) };
}

let native: Promise<Choice> | undefined;

/** The tier called `native` or `wasm`. Any other name takes the faster that loads. */
export async function chooseTier(name: string, onProgress: OnProgress): Promise<Choice> {
  if (name === 'wasm') return WASM;
  try {
    return await (native ??= findNative(onProgress));
  } catch (error) {
    if (isAborted()) {
      native = undefined;
      throw error;
    }
    const reason = messageOf(error);
    if (name === 'native') throw new InputError(`The native kernels cannot run here: ${reason}.`);
    onProgress({
      type: 'note',
      message: `Training runs on WebAssembly, which is slower than the native kernels: ${reason}.`,
    });
    return WASM;
  }
}
