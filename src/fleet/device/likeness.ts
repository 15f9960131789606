/** The workers of one name must be alike, since their times go into one table. */
import { describeDevice, isSameDevice, type Device } from '../../runtime/device.js';
import type { Profile } from '../../runtime/profile.js';
import { ANOTHER_MACHINE, SMALL } from '../../runtime/quiet.js';
import type { Stopwatch } from '../../runtime/readings.js';
import { formatMs } from '../../support/numbers.js';
import { Unfit } from '../protocol.js';
import type { Presence, WorkerRecord } from '../presence.js';

/** At the default effort this is half a minute, which outlasts most spells of a neighbour. */
const SLOW_ATTEMPTS = 60;

/** Profiles that run a model the same way have one key. */
export function keyOf({ runtime, provider, providerOptions, threads }: Profile): string {
  return JSON.stringify([runtime, provider, providerOptions, threads]);
}

export function unfit({ own }: Presence, sibling: WorkerRecord, difference: string): Unfit {
  return new Unfit(
    `This machine is unlike ${sibling.name}, which serves ${own.device} too: ${difference}. Give it another --device name.`,
  );
}

/** `deviceOf` gives what a worker has said of itself, if anything. */
export function checkLikeSiblings(
  presence: Presence,
  device: Device,
  deviceOf: (worker: WorkerRecord) => Device | undefined,
): void {
  for (const sibling of presence.siblings) {
    const theirs = deviceOf(sibling);
    if (theirs && !isSameDevice(device, theirs))
      throw unfit(
        presence,
        sibling,
        `it is ${describeDevice(device)}, and that is ${describeDevice(theirs)}`,
      );
  }
}

/** Two machines can describe themselves alike. `restart` gives a stopwatch that has timed the reference afresh. */
export async function atSiblingsSpeed(
  presence: Presence,
  key: string,
  first: Stopwatch,
  restart: () => Promise<Stopwatch>,
): Promise<Stopwatch> {
  const speedOf = ({ runtimes }: WorkerRecord): number => runtimes[key]?.referenceMs ?? Infinity;
  for (let [stopwatch, attempt] = [first, 1]; ; [stopwatch, attempt] = [await restart(), attempt + 1]) {
    const referenceMs = stopwatch.quiet[SMALL];
    const faster = presence.siblings.find((sibling) => referenceMs > ANOTHER_MACHINE * speedOf(sibling));
    if (!faster) return stopwatch;
    const difference = `the reference model takes ${formatMs(referenceMs)} here, and ${formatMs(speedOf(faster))} there`;
    if (attempt === SLOW_ATTEMPTS) throw unfit(presence, faster, difference);
  }
}
