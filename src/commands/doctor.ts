import { availableParallelism } from 'node:os';
import { z } from 'zod';
import { findAddon } from '../backend/builtin/native.js';
import { BACKEND_NAMES, type BackendName } from '../backend/names.js';
import type { tryBackend } from '../backend/select.js';
import { Timeout } from '../runtime/calls.js';
import type { Device } from '../runtime/device.js';
import { causeIn } from '../runtime/host.js';
import { RemoteObject } from '../runtime/process.js';
import { loadProfile, profileNames, type Profile } from '../runtime/profile.js';
import { ProviderUnavailable, withTarget } from '../runtime/target.js';
import { throwIfAborted } from '../support/call.js';
import { ignoreProgress } from '../support/progress.js';
import { listOf, parseOptions, profile, whole, type Hooks } from '../options/options.js';

export const doctorOptions = z.strictObject({
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe('Profile to try; repeatable [default: all that ship]'),
  wait: whole(1, 86_400).default(20).describe('Seconds that one trial may take'),
});

export type DoctorOptions = z.input<typeof doctorOptions>;

/** `reason` is what went wrong, and `advice` how to get it working. */
type Finding<Details> = { name: string } & (
  ({ available: true } & Details) | { available: false; reason: string; advice: string }
);

export interface Diagnosis {
  providers: (Finding<{ device: Device }> & { provider: string })[];
  /** `--backend auto` takes tfjs-node-gpu if that is available, and else the built-in backend. */
  backends: Finding<{ description: string }>[];
}

/** Trials run side by side, so that one which hangs does not hold up the others. */
const LANES = Math.min(4, Math.max(2, availableParallelism()));
const SLOW_ADVICE = 'It may only be slow, or the machine busy. A larger --wait gives it longer.';
const BACKEND_ADVICE: Record<BackendName, string> = {
  'tfjs-node-gpu': 'It needs an NVIDIA GPU with its driver, and "trimtab bind-tensorflow --cuda".',
  'tfjs-node': 'Nothing needs it. To compare with TensorFlow on the CPU, run "trimtab bind-tensorflow".',
  builtin: 'It needs a CPU with SSE4.1 or NEON. In a checkout, run "npm run build".',
  native:
    'It needs Linux or macOS, a processor with AVX2 or NEON, and GCC or Clang. Without it, training runs on wasm.',
  wasm: 'It needs a CPU with SSE4.1 or NEON. In a checkout, run "npm run build".',
};

async function examineProvider(profile: Profile, startMs: number): Promise<Diagnosis['providers'][number]> {
  const { name, provider } = profile;
  try {
    return {
      name,
      provider,
      available: true,
      device: await withTarget(profile, ({ device }) => device, { startMs }),
    };
  } catch (error) {
    if (!(error instanceof ProviderUnavailable)) throw error;
    const advice = error.cause instanceof Timeout ? SLOW_ADVICE : error.advice;
    return { name, provider, available: false, reason: error.reason, advice };
  }
}

async function examineBackend(name: BackendName, waitMs: number): Promise<Diagnosis['backends'][number]> {
  const child = new RemoteObject<{ tryBackend: typeof tryBackend }>('../commands/doctor-child', name);
  try {
    return {
      name,
      available: true,
      description: await child.callWithin(waitMs, 'tryBackend', name),
    };
  } catch (error) {
    const reason = /is not installed/.test(causeIn(error)) ? 'it is not installed' : causeIn(error);
    return {
      name,
      available: false,
      reason,
      advice: error instanceof Timeout ? SLOW_ADVICE : BACKEND_ADVICE[name],
    };
  } finally {
    await child.stop();
  }
}

/** Runs a convolution on each provider, and checks a training step on each training backend. */
export async function doctor(
  options: DoctorOptions = {},
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Diagnosis> {
  const { profile = profileNames(), wait } = parseOptions(doctorOptions, options);
  // Compiling may take longer than a trial. If it fails, the trial of `native` says why.
  await findAddon(onProgress).catch(throwIfAborted);
  const { providers, backends }: Diagnosis = { providers: [], backends: [] };
  const waiting = [
    ...profile.map(loadProfile).map((each, index) => ({
      name: each.name,
      run: async () => (providers[index] = await examineProvider(each, 1000 * wait)),
    })),
    ...BACKEND_NAMES.map((name, index) => ({
      name,
      run: async () => (backends[index] = await examineBackend(name, 1000 * wait)),
    })),
  ];
  const [total, running] = [waiting.length, new Set<{ name: string }>()];
  function report(): void {
    const [done, detail] = [
      total - waiting.length - running.size,
      [...running].map(({ name }) => name).join(', '),
    ];
    onProgress({
      type: 'progress',
      stage: 'Trying providers and backends',
      done,
      total,
      ...(detail && { detail }),
    });
  }
  async function lane(): Promise<void> {
    for (let trial; (trial = waiting.shift());) {
      running.add(trial);
      report();
      await trial.run();
      running.delete(trial);
      report();
    }
  }
  // Every lane ends its child process before a failure is passed on.
  for (const outcome of await Promise.allSettled(Array.from({ length: LANES }, lane)))
    if (outcome.status === 'rejected') throw outcome.reason;
  return { providers, backends };
}
