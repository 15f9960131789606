import { warnOnce } from '../support/call.js';
import { messageOf } from '../support/errors.js';
import { ignoreProgress, type OnProgress, type ProgressEvent } from '../support/progress.js';
import type { StoredTensor } from '../support/safetensors.js';
import { isAdapterKnown } from './adapter.js';
import type { ServeOptions } from './browser/server.js';
import type { Device } from './device.js';
import type { Host } from './host.js';
import { nodeHost } from './node-host.js';
import type { PlacedNode } from './placement.js';
import type { Profile } from './profile.js';
import type { Speeds, Taken } from './quiet.js';
import type { Stopwatch } from './readings.js';
import type { Runnable } from './runnable.js';
import type { Slice } from './slices.js';
import { speedMemoryOf, type SpeedMemory } from './speed-memory.js';
import { Supervisor } from './supervisor.js';

export type { ServeOptions } from './browser/server.js';
export { ProviderUnavailable } from './host.js';
export type { PlacedNode } from './placement.js';
export { RuntimeFailure } from './supervisor.js';

/**
 * Somewhere to run models. Calls are made one at a time. A model that the runtime refuses is an `InputError`.
 * One that crashes or hangs it is a `RuntimeFailure`, after which the ids of all other models are still valid.
 */
interface Runner {
  profile: Profile;
  device: Device;
  /** Loads a model, runs it once, and returns its id. */
  load(model: Runnable): Promise<number>;
  /** The inputs are converted to the model's own types. Gives the outputs that are tensors, as floats. */
  run(id: number, inputs: Record<string, StoredTensor>): Promise<Record<string, Float32Array>>;
  /** The nodes that an accelerator left to the CPU. This is free unless there are some. */
  cpuFallback(id: number): Promise<PlacedNode[]>;
  release(id: number): Promise<void>;
  /** Shows progress on the page of a browser. */
  show(event: ProgressEvent): void;
}

export interface LocalTarget extends Runner {
  isRemote?: false;
  /** Gives each model in turn a slice of time, of one length or each of its own. */
  time(ids: number[], sliceMs: number | number[]): Promise<Slice[]>;
  /** Absent for a served page, which may be open on any device. */
  memory?: SpeedMemory;
}

/** The workers of a device. They take whole measurements, so that no message falls between two slices. */
export interface RemoteTarget extends Runner {
  isRemote: true;
  name: string;
  timeGroup(group: Runnable[], report: (share: number, detail?: string) => void): Promise<(Timed | Error)[]>;
  startStopwatch(): Promise<Stopwatch>;
}

export interface Timing {
  /** The time on the undisturbed device. The percentiles are of all runs, as the clock gave them. */
  quietMs: number;
  /** How disturbed the machine was: the median as a multiple of `quietMs`. */
  slowness: number;
  medianMs: number;
  p90Ms: number;
  p99Ms: number;
  minMs: number;
  runs: number;
  /** The nodes that an accelerator left to the CPU. */
  cpuFallback: PlacedNode[];
}

/** A timing with what it rests on: its quietest moments, and the undisturbed speeds that it is stated for. */
export interface Timed extends Timing {
  taken: Taken;
  quiet: Speeds;
}

export type Target = LocalTarget | RemoteTarget;

/** To begin a sentence with. */
export function nameOfMachine(target: Target): string {
  return target.isRemote ? `The device ${target.name}` : 'This machine';
}

/** A place in a fleet that lends targets. */
export interface Site {
  /** Absent for this machine. */
  device?: string;
  lend<T>(profile: Profile, use: (target: Target) => T | Promise<T>, onProgress: OnProgress): Promise<T>;
}

/** A profile, and where it runs. The profile of a `Target`, which tables store, has no site. */
export type Placed = Profile & { site?: Site };

export interface TargetOptions {
  /** Measures in the browser that opens a page, rather than on this machine. */
  serve?: ServeOptions;
  /** For each attempt to start a runtime on this machine. By default, minutes. */
  startMs?: number;
  onProgress?: OnProgress;
}

async function hostFor(
  profile: Profile,
  serve: ServeOptions | undefined,
  onProgress: OnProgress,
  startMs?: number,
): Promise<Host> {
  if (profile.runtime === 'node' && !serve) return nodeHost(profile, startMs);
  const { chromiumHost, servedHost } = await import('./browser/hosts.js');
  return serve ? servedHost(profile, serve, onProgress) : chromiumHost(profile, startMs);
}

/** On a software adapter a run is slow and never quiet, and waiting for precise times would buy nothing. */
const MOST_SOFTWARE_EFFORT = { rounds: 3, sliceMs: 1 };

export function withEffortFor({ softwareAdapter }: Device, profile: Profile): Profile {
  if (!softwareAdapter) return profile;
  const { rounds, sliceMs } = MOST_SOFTWARE_EFFORT;
  const { effort } = profile;
  return {
    ...profile,
    effort: { rounds: Math.min(effort.rounds, rounds), sliceMs: Math.min(effort.sliceMs, sliceMs) },
  };
}

export function warnOfLimits({ profile, device }: Target, onProgress: OnProgress): void {
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  if (device.softwareAdapter)
    warn(
      `${profile.name} runs on a software adapter (${device.adapter}). Its times say nothing of a real GPU, and are taken in few rounds.`,
    );
  if (profile.provider === 'dml' && profile.providerOptions.deviceId === undefined && !isAdapterKnown(device))
    warnOnce(
      `${profile.name} runs on adapter 0${device.adapter ? ` (${device.adapter})` : ''}, which on a laptop is often the integrated GPU. ` +
        'To choose one, write a profile file with "providerOptions: {deviceId: 1}", or 0 to keep this one.',
    );
  const threads = profile.threads === 'all' ? device.cores : profile.threads;
  if (profile.runtime === 'browser' && device.threads !== threads)
    warn(`The browser runs ${device.threads} of ${threads} threads. Threads need HTTPS or localhost.`);
}

/** Starts the runtime of `profile`, and stops it when `use` is done. */
export async function withLocalTarget<T>(
  profile: Profile,
  use: (target: LocalTarget) => T | Promise<T>,
  { serve, startMs, onProgress = ignoreProgress }: TargetOptions = {},
): Promise<T> {
  const host = await hostFor(profile, serve, onProgress, startMs);
  let supervisor: Supervisor | undefined;
  let failure: string | undefined;
  try {
    const models = (supervisor = new Supervisor(profile, host, await host.start(), onProgress));
    const target: LocalTarget = {
      profile: withEffortFor(models.device, profile),
      device: models.device,
      load: (model) => models.load(model),
      run: (id, inputs) => models.run(id, inputs),
      time: (ids, sliceMs) => models.time(ids, sliceMs),
      memory: serve ? undefined : speedMemoryOf(profile, models.device),
      cpuFallback: (id) => models.cpuFallback(id),
      release: (id) => models.release(id),
      show: (event) => host.show?.(event),
    };
    warnOfLimits(target, onProgress);
    return await use(target);
  } catch (error) {
    failure = messageOf(error);
    throw error;
  } finally {
    await supervisor?.stop();
    await host.close?.(failure);
  }
}

/** The same, wherever the profile is placed. */
export function withTarget<T>(
  { site, ...profile }: Placed,
  use: (target: Target) => T | Promise<T>,
  options: TargetOptions = {},
): Promise<T> {
  return site
    ? site.lend(profile, use, options.onProgress ?? ignoreProgress)
    : withLocalTarget(profile, use, options);
}
