import { delimiter, join } from 'node:path';
import { findSwiftShader, SWIFTSHADER_MANIFEST } from './browser/installs.js';
import type { Engine } from './engine.js';
import { loadingFailure, nativeAbsence } from './fallback.js';
import { VULKAN_LOGGING } from './hardware.js';
import { ProviderUnavailable, startFirst, type Host } from './host.js';
import { RemoteObject } from './process.js';
import type { Profile } from './profile.js';
import { PROVIDERS } from './providers.js';

/** The environments to try. WebGPU gets the system's drivers first, and then Chromium's software adapter. */
function environments({ provider }: Profile): NodeJS.ProcessEnv[] {
  // Numbers the GPUs as nvidia-smi does, which names them.
  if (provider === 'cuda' || provider === 'tensorrt') return [{ CUDA_DEVICE_ORDER: 'PCI_BUS_ID' }];
  if (provider !== 'webgpu' || process.platform !== 'linux') return [{}];
  const folder = findSwiftShader();
  if (!folder) return [VULKAN_LOGGING];
  const software = {
    VK_ADD_DRIVER_FILES: join(folder, SWIFTSHADER_MANIFEST),
    // The folder also holds a Vulkan loader, which a machine without a GPU seldom has.
    LD_LIBRARY_PATH: [process.env.LD_LIBRARY_PATH, folder].filter(Boolean).join(delimiter),
  };
  return [VULKAN_LOGGING, { ...VULKAN_LOGGING, ...software }];
}

export function nodeHost(profile: Profile, waitMs?: number): Host {
  const isNative = profile.provider !== 'wasm';
  const absence = isNative && nativeAbsence();
  if (absence) throw new ProviderUnavailable(profile, absence.reason, absence.advice);
  const launches = environments(profile).map(
    (env) => () => new RemoteObject<Engine>('child', profile.name, { env }),
  );
  function explain(error: unknown): never {
    const failure = isNative && error instanceof ProviderUnavailable && loadingFailure();
    throw failure ? new ProviderUnavailable(profile, failure.reason, failure.advice, error) : error;
  }
  const { advice } = PROVIDERS[profile.provider];
  return { start: () => startFirst(profile, launches, advice, waitMs).catch(explain) };
}
