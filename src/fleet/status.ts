/** `workers`: who serves a queue, what each is doing, and what waits. */
import { z } from 'zod';
import { parseOptions } from '../options/options.js';
import { describeDevice } from '../runtime/device.js';
import { fleetOf, withSession } from './session.js';
import { workerOptions } from './worker.js';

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
