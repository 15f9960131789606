import { z } from 'zod';
import { BACKEND_NAMES, type BackendName } from '../backend/names.js';
import type { tryBackend } from '../backend/select.js';
import type { Device } from '../runtime/device.js';
import { causeIn } from '../runtime/host.js';
import { RemoteObject } from '../runtime/process.js';
import { loadProfile, profileNames, type Profile } from '../runtime/profile.js';
import { ProviderUnavailable, withTarget } from '../runtime/target.js';
import { ignoreProgress } from '../support/progress.js';
import { listOf, parseOptions, profile, type Hooks } from '../options/options.js';

export const doctorOptions = z.strictObject({
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe('Profile to try; repeatable [default: all that ship]'),
});

export type DoctorOptions = z.input<typeof doctorOptions>;

/** `reason` is what went wrong, and `advice` how to get it working. */
type Finding<Details> = { name: string } & (
  ({ available: true } & Details) | { available: false; reason: string; advice: string }
);

export interface Diagnosis {
  providers: (Finding<{ device: Device }> & { provider: string })[];
  /** In the order in which `--backend auto` tries them. */
  backends: Finding<{ description: string }>[];
}

const BACKEND_TIMEOUT_MS = 120_000;
const BACKEND_ADVICE: Record<BackendName, string> = {
  'tfjs-node-gpu':
    'It needs an NVIDIA GPU, CUDA 11.2, cuDNN 8.1 and "npm install @tensorflow/tfjs-node-gpu@4.22.0".',
  'tfjs-node': 'Run "npm install @tensorflow/tfjs-node@4.22.0", which downloads libtensorflow.',
  builtin: 'It needs a CPU with SSE4.1 or NEON. In a checkout, run "npm run build".',
};

async function examineProvider(profile: Profile): Promise<Diagnosis['providers'][number]> {
  const { name, provider } = profile;
  try {
    return { name, provider, available: true, device: await withTarget(profile, ({ device }) => device) };
  } catch (error) {
    if (!(error instanceof ProviderUnavailable)) throw error;
    return { name, provider, available: false, reason: error.reason, advice: error.advice };
  }
}

async function examineBackend(name: BackendName): Promise<Diagnosis['backends'][number]> {
  const child = new RemoteObject<{ tryBackend: typeof tryBackend }>('../commands/doctor-child', name);
  try {
    return {
      name,
      available: true,
      description: await child.callWithin(BACKEND_TIMEOUT_MS, 'tryBackend', name),
    };
  } catch (error) {
    const reason = /is not installed/.test(causeIn(error)) ? 'it is not installed' : causeIn(error);
    return { name, available: false, reason, advice: BACKEND_ADVICE[name] };
  } finally {
    await child.stop();
  }
}

/** Runs a convolution on each provider, and takes its gradient on each training backend. */
export async function doctor(
  options: DoctorOptions = {},
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Diagnosis> {
  const profiles = (parseOptions(doctorOptions, options).profile ?? profileNames()).map(loadProfile);
  const { providers, backends }: Diagnosis = { providers: [], backends: [] };
  const report = (detail?: string): void => {
    const [done, total] = [providers.length + backends.length, profiles.length + BACKEND_NAMES.length];
    onProgress({ type: 'progress', stage: 'Trying providers and backends', done, total, detail });
  };
  for (const profile of profiles) {
    report(profile.name);
    providers.push(await examineProvider(profile));
  }
  for (const name of BACKEND_NAMES) {
    report(name);
    backends.push(await examineBackend(name));
  }
  report();
  return { providers, backends };
}
