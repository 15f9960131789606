/** Lets a command use the devices of a fleet, and take turns with the workers on its own machine. */
import { AsyncLocalStorage } from 'node:async_hooks';
import type { Hooks } from '../options/options.js';
import { DEFAULT_QUEUE_WAIT, withSites, type FleetOptions, type SiteOf } from '../options/sites.js';
import { withLocalTarget } from '../runtime/target.js';
import { isAborted, tellCaller, throwIfAborted } from '../support/call.js';
import { InputError } from '../support/errors.js';
import { parseAddress } from './address.js';
import type { Fleet } from './fleet.js';
import { claimMachine, type Release, type Use } from './machine.js';

/** The connections of one command, which the commands inside it share. BullMQ loads only with the first. */
const sessions = new AsyncLocalStorage<Map<string, Promise<Fleet>>>();

export async function withSession<T>(work: () => Promise<T>): Promise<T> {
  if (sessions.getStore()) return work();
  const fleets = new Map<string, Promise<Fleet>>();
  try {
    return await sessions.run(fleets, work);
  } finally {
    await Promise.allSettled([...fleets.values()].map(async (fleet) => (await fleet).close()));
  }
}

export function fleetOf({ queue, queueWait = DEFAULT_QUEUE_WAIT }: FleetOptions): Promise<Fleet> {
  if (!queue) throw new InputError('--queue is missing: give the URL of the Redis that the workers use.');
  const fleets = sessions.getStore()!;
  if (!fleets.has(queue))
    fleets.set(
      queue,
      import('./fleet.js').then(({ Fleet }) => Fleet.open(queue, queueWait)),
    );
  return fleets.get(queue)!;
}

const NOTICEABLE_MS = 3000;

function claim(use: Use): Promise<Release> {
  let hasTold = false;
  return claimMachine(use, (rival, waitedMs) => {
    throwIfAborted();
    if (hasTold || waitedMs < NOTICEABLE_MS) return;
    hasTold = true;
    tellCaller({ type: 'note', message: `Waiting for this machine, on which another process is ${rival}.` });
  });
}

/** A run holds its machine for training, except while it has a target: that may be a worker on the same machine. */
export function inFleet<Command extends (given: never, hooks?: Hooks) => Promise<unknown>>(
  command: Command,
  { trains }: { trains: boolean },
): Command {
  async function call(given: never, hooks?: Hooks): Promise<unknown> {
    const queue = (given as FleetOptions | undefined)?.queue;
    let release: Release | undefined;
    async function away<T>(work: () => Promise<T>): Promise<T> {
      release?.();
      try {
        return await work();
      } finally {
        // A run goes on after some failures, such as a provider that is not here.
        if (trains && !isAborted()) release = await claim('training');
      }
    }
    const siteOf: SiteOf = (options, device) => ({
      device,
      lend: (profile, use, onProgress) =>
        away(async () => {
          if (device) {
            const { remoteTarget } = await import('./device/target.js');
            return use(await remoteTarget(await fleetOf(options), device, profile, onProgress));
          }
          const done = await claim('measuring');
          return withLocalTarget(profile, use, { onProgress }).finally(done);
        }),
    });
    try {
      if (typeof queue === 'string' && queue) {
        parseAddress(queue);
        if (trains) release = await claim('training');
      }
      return await withSession(() => withSites(siteOf, () => command(given, hooks)));
    } finally {
      release?.();
    }
  }
  return call as Command;
}
