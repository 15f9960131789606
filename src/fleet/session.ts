/** The connections of one command, which the commands inside it share. BullMQ loads only with the first. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { DEFAULT_QUEUE_WAIT, type FleetOptions } from '../options/sites.js';
import { InputError } from '../support/errors.js';
import type { Fleet } from './fleet.js';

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
