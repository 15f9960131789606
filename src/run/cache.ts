/** What is kept of a target between runs. A cache that cannot be read or written costs time, never the run. */
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { extendTable, type Profiled, type ProfilingJob } from '../latency/profiler.js';
import { describeDevice } from '../runtime/device.js';
import type { Target } from '../runtime/target.js';
import { cacheFolder } from '../support/cache-folder.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { writeJson } from '../support/write.js';
import { readJson } from '../support/formats.js';
import type { OnProgress } from '../support/progress.js';

/** So that a machine which has become slower for good stops being waited for. */
const SPEEDS_KEPT = 5;

export function cachePath(target: Target, subfolder = ''): string {
  const { profile, device } = target;
  // Devices of two names may describe themselves alike, and yet be set to different speeds.
  const digest = sha256Of(
    JSON.stringify([profile, describeDevice(device), ...(target.isRemote ? [target.name] : [])]),
  );
  return join(cacheFolder(), subfolder, `${profile.provider}-${digest.slice(0, 12)}.json`);
}

/**
 * A disturbance that lasts through a whole profiling looks like the machine's own speed. Only the reference's times
 * in earlier profilings can show it.
 */
export async function extendAtUsualSpeed(
  target: Target,
  job: ProfilingJob,
  onProgress: OnProgress,
): Promise<Profiled> {
  const path = cachePath(target, 'speeds');
  const earlier = ifPossible(() => z.array(z.number().positive()).parse(readJson(path, 'cache file'))) ?? [];
  const usualMs = earlier.length > 0 ? Math.min(...earlier) : undefined;
  const profiled = await extendTable(target, { ...job, usualMs }, onProgress);
  ifPossible(() => {
    makeFolder(dirname(path));
    writeJson(path, [...earlier, profiled.slowness * profiled.table.referenceMs].slice(-SPEEDS_KEPT));
  });
  return profiled;
}
