import { z } from 'zod';
import { isNoisy, timeModels, type Timing } from '../runtime/measure.js';
import { loadProfile } from '../runtime/profile.js';
import { runnableFile } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import { ignoreProgress } from '../support/progress.js';
import { models, parseOptions, profile, type Hooks } from './options.js';

export const measureOptions = z.strictObject({
  models,
  profile: profile.default('cpu'),
});

export type MeasureOptions = z.input<typeof measureOptions>;

export interface Measurement extends Timing {
  model: string;
  provider: string;
  /** Whether a GPU was emulated in software, which `cpu` and `wasm` never do. */
  softwareAdapter: boolean;
}

/** Times whole models on this machine. */
export async function measure(
  options: MeasureOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Measurement[]> {
  const { models, profile: name } = parseOptions(measureOptions, options);
  const profile = loadProfile(name);
  const runnables = models.map(runnableFile);
  const timings = await withTarget(profile, (target) => timeModels(target, runnables, onProgress));
  if (timings.some(isNoisy)) {
    const message = 'The times vary widely, so the machine may be busy. Stop other work and measure again.';
    onProgress({ type: 'warning', message });
  }
  return timings.map((timing, index) => ({
    model: models[index],
    provider: profile.provider,
    ...timing,
    softwareAdapter: false,
  }));
}
