/** Every build of the built-in backend that this machine runs. */
import { nativeTier, packedAddon } from '../../src/backend/builtin/native.js';
import { registerBuiltin } from '../../src/backend/builtin/register.js';
import { wasmTier } from '../../src/backend/builtin/wasm.js';
import { nativeInstructions } from './tools.js';

const NATIVE_TIERS = nativeInstructions() || [];
export const TIERS = ['fused', 'plain', ...NATIVE_TIERS];

/** As `fused-1`, `fused-2` and so on, by their threads. Tasks are tiny, so that small tensors are split too. */
export async function registerTiers() {
  for (const name of TIERS) {
    for (const threads of [1, 2]) {
      const tier = NATIVE_TIERS.includes(name)
        ? nativeTier(packedAddon(), name)
        : wasmTier(name === 'plain' ? name : undefined);
      await registerBuiltin(`${name}-${threads}`, { tier, threads, taskCost: 50 });
    }
  }
}
