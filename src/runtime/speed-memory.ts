/**
 * A disturbance that lasts through a whole measurement looks like the machine's own speed. Only the times of its
 * references on earlier occasions can show it, so those are kept in the cache.
 */
import { hostname } from 'node:os';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { cacheFolder } from '../support/cache-folder.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { readJson } from '../support/formats.js';
import { roundTo } from '../support/numbers.js';
import { writeJson } from '../support/write.js';
import { describeDevice, type Device } from './device.js';
import type { Profile } from './profile.js';
import { combined, quietOf, type Speeds } from './quiet.js';

export interface SpeedMemory {
  /** The undisturbed speeds, if any are known. */
  recall(): Speeds | undefined;
  remember(seen: Speeds): void;
}

/** So that a machine which has become slower for good stops being taken for a busy one. */
const KEPT = { occasions: 200, ms: 7 * 24 * 3600_000 };

const occasions = z.array(z.object({ at: z.number(), ms: z.array(z.number().positive()).min(1) }));

/** A cache that cannot be read or written is an empty one. */
export function speedMemoryOf({ provider, providerOptions }: Profile, device: Device): SpeedMemory {
  // Machines that share a home folder may describe themselves alike.
  const digest = sha256Of(JSON.stringify([providerOptions, describeDevice(device), hostname()]));
  const path = join(cacheFolder(), 'speeds', `${provider}-${digest.slice(0, 12)}.json`);
  const read = (): z.infer<typeof occasions> =>
    (ifPossible(() => occasions.parse(readJson(path, 'cache file'))) ?? []).filter(
      ({ at }) => Date.now() - at < KEPT.ms,
    );
  return {
    recall() {
      const all = read().map(({ ms }) => ms);
      return all.length > 0 ? combined(all, quietOf) : undefined;
    },
    remember(seen) {
      const occasion = { at: Date.now(), ms: seen.map((ms) => roundTo(ms, 5)) };
      ifPossible(() => {
        makeFolder(dirname(path));
        writeJson(path, [...read(), occasion].slice(-KEPT.occasions));
      });
    },
  };
}
