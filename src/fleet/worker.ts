/** `worker` serves one device's measurements, or trainings. `workers` shows who serves a queue, and what waits. */
import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { z } from 'zod';
import { flag, kebabCase, parseOptions, whole, type Hooks } from '../options/options.js';
import { deviceName, fleetOptions, LOCAL, withAbsoluteFiles } from '../options/sites.js';
import { describeDevice, type Device } from '../runtime/device.js';
import { runtimeVersion } from '../runtime/fallback.js';
import { thisMachine } from '../runtime/hardware.js';
import { InputError } from '../support/errors.js';
import { ignoreProgress } from '../support/progress.js';
import { DeviceWork } from './device/handlers.js';
import { checkLikeSiblings } from './device/likeness.js';
import { Presence } from './presence.js';
import { deviceLane, MOST_MEGABYTES, TRAINING } from './protocol.js';
import { fleetOf, withSession } from './session.js';
import { trainingWorkerOptions } from './training/options.js';

export const workerOptions = z.strictObject({
  queue: fleetOptions.queue.unwrap().describe(fleetOptions.queue.description!),
  device: deviceName.optional().describe('Measure, as the device of this name; identical machines share one'),
  train: flag.default(false).describe('Run searches and prunings'),
  ...trainingWorkerOptions,
  maxJobSize: whole(1, MOST_MEGABYTES)
    .default(MOST_MEGABYTES)
    .describe('Megabytes of the largest job to accept'),
  lockSeconds: whole(1, 3600)
    .default(15)
    .describe('Seconds of silence after which its job passes to another worker'),
});

export type WorkerOptions = z.input<typeof workerOptions>;

function checkRole({ device, train }: z.output<typeof workerOptions>, given: Record<string, unknown>): void {
  if (device && train)
    throw new InputError(
      'A worker has --device or --train. Start one of each: on one machine they take turns.',
    );
  if (!device && !train) throw new InputError('Give --device NAME to measure on this machine, or --train.');
  if (device === LOCAL)
    throw new InputError(`"${LOCAL}" stands for the machine of a command. Give the device another name.`);
  const stray = device && Object.keys(trainingWorkerOptions).find((name) => given[name] !== undefined);
  if (stray) throw new InputError(`--${kebabCase(stray)} has no effect without --train.`);
}

/** Serves until its signal is aborted, and then rejects with the signal's reason. */
export async function worker(
  given: WorkerOptions,
  { onProgress = ignoreProgress, signal }: Hooks = {},
): Promise<void> {
  const options = parseOptions(workerOptions, given);
  checkRole(options, given);
  const { queue, device, lockSeconds, maxJobSize: mostMegabytes } = options;
  const training = device ? undefined : (await import('./training/handlers.js')).trainingHandlers(options);
  const [{ Link }, { serve }] = await Promise.all([import('./link.js'), import('./serve.js')]);
  const link = await Link.open(queue, onProgress);
  const hardware: Device = {
    ...thisMachine(),
    runtime: `ONNX Runtime ${runtimeVersion()}`,
    softwareAdapter: false,
  };
  // Containers and cloned images often share a host name, and even a process id.
  const name = `${hostname().replace(/\s/g, '-')}/${process.pid}-${randomBytes(2).toString('hex')}`;
  const presence = new Presence(link.redis, { name, device, hardware, runtimes: {}, done: 0, failed: 0 });
  const measuring = new DeviceWork(presence);
  try {
    await link.within(lockSeconds, () => presence.beat());
    if (device) checkLikeSiblings(presence, hardware, (sibling) => sibling.hardware);
    presence.start();
    const role = device ? `measures as ${device}` : 'trains';
    onProgress({
      type: 'note',
      message: `${name} ${role} for ${link.shown}, on ${describeDevice(hardware)}.`,
    });
    const [lane, handlers] = [device ? deviceLane(device) : TRAINING, training ?? measuring.handlers];
    await serve(
      {
        lane,
        handlers,
        queue: withAbsoluteFiles(queue),
        link,
        presence,
        lockSeconds,
        mostMegabytes,
        onProgress,
      },
      signal,
    );
    signal?.throwIfAborted();
  } finally {
    await measuring.close();
    await link.briefly(() => presence.leave());
    link.close();
  }
}

const WAIT_SECONDS = 10;

export const listWorkersOptions = z.strictObject({ queue: workerOptions.shape.queue });

export type ListWorkersOptions = z.input<typeof listWorkersOptions>;

export interface FleetStatus {
  workers: {
    name: string;
    /** Null for training. */
    device: string | null;
    hardware: string;
    /** `share` is how much of its `stage` is done, from 0 to 1. */
    job: { label: string; stage?: string; share?: number } | null;
    /** What another process does on its machine, where that holds it up: measuring or training. */
    waitsFor: string | null;
    /** Jobs since it started. */
    done: number;
    failed: number;
  }[];
  /** One for each device, and for training, that has workers or jobs. */
  queues: { device: string | null; workers: number; waiting: number; running: number }[];
}

export async function listWorkers(given: ListWorkersOptions): Promise<FleetStatus> {
  const { queue } = parseOptions(listWorkersOptions, given);
  return withSession(async () => {
    const fleet = await fleetOf({ queue, queueWait: WAIT_SECONDS });
    const workers = (await fleet.workers()).map(
      ({ name, device, hardware, job, waitsFor, done, failed }) => ({
        name,
        device: device ?? null,
        hardware: describeDevice(hardware),
        job: job ? { label: job.label, stage: job.stage, share: job.share } : null,
        waitsFor: waitsFor ?? null,
        done,
        failed,
      }),
    );
    const queues = (await fleet.backlogs()).map(({ device = null, ...counts }) => ({
      device,
      workers: workers.filter((worker) => worker.device === device).length,
      ...counts,
    }));
    return { workers, queues: queues.filter((each) => each.workers + each.waiting + each.running > 0) };
  });
}
