/** Targets in a fleet. `fleet/` comes after this folder, and lends its sites through the call's context. */
import { AsyncLocalStorage } from 'node:async_hooks';
import { resolve } from 'node:path';
import type { z } from 'zod';
import type { Profile } from '../runtime/profile.js';
import type { Placed, Site } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import { withoutPassword } from '../support/secrets.js';
import { OF_THE_MACHINE, text, whole } from './options.js';

/** The name of this machine among devices. */
export const LOCAL = 'local';
export const DEFAULT_QUEUE_WAIT = 60;
const NAME = 'a name of up to 64 letters, digits, dots, dashes and underscores';

export const deviceName = text(NAME)
  .regex(/^[a-z\d][\w.-]{0,63}$/i, { error: NAME })
  .meta(OF_THE_MACHINE);
const queueUrl = text('a URL such as redis://host:6379');

export const fleetOptions = {
  queue: queueUrl
    .optional()
    .describe(
      'Redis of a fleet, as redis://host:6379, or rediss:// for TLS; its password may be in TRIMTAB_QUEUE_PASSWORD',
    )
    .meta(OF_THE_MACHINE),
  queueWait: whole(1, 604_800)
    .optional()
    .describe(`Seconds to wait for a worker, or for Redis to come back [default: ${DEFAULT_QUEUE_WAIT}]`)
    .meta(OF_THE_MACHINE),
};

export type FleetOptions = z.output<z.ZodObject<typeof fleetOptions>>;

/** Without a device, the site is this machine. */
export type SiteOf = (options: FleetOptions & { queue: string }, device?: string) => Site;

const sources = new AsyncLocalStorage<SiteOf>();

export function withSites<T>(siteOf: SiteOf, work: () => Promise<T>): Promise<T> {
  return sources.run(siteOf, work);
}

export function isRemote(device: string | undefined): device is string {
  return device !== undefined && device !== LOCAL;
}

export function placed(profile: Profile, { queue, queueWait }: FleetOptions, device?: string): Placed {
  if (!queue && isRemote(device))
    throw new InputError(`--device ${device} needs --queue, the URL of the Redis that its workers use.`);
  if (!queue) return profile;
  const siteOf = sources.getStore();
  if (!siteOf) throw new Error('A queue is served only by the commands of the fleet.');
  return { ...profile, site: siteOf({ queue, queueWait }, isRemote(device) ? device : undefined) };
}

/** The same URL for a process in another folder. */
export function withAbsoluteFiles(queue: string): string {
  const [start, query] = queue.split(/\?(.*)/s);
  if (!query) return queue;
  const files = [...new URLSearchParams(query)].map(([name, path]) => [name, resolve(path)]);
  return `${start}?${new URLSearchParams(files).toString()}`;
}

/** The URL as a file keeps it. */
export function savedQueue(queue: string): string {
  return withAbsoluteFiles(withoutPassword(queue));
}
