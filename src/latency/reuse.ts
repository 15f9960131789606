/** What the tables of one device and profile have measured, kept in the cache so that none of it is measured twice. */
import { existsSync } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { describeDevice } from '../runtime/device.js';
import { DISTURBED, slownessOf } from '../runtime/quiet.js';
import type { Target } from '../runtime/target.js';
import { cacheFolder } from '../support/cache-folder.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { isTrusted } from './calibrate.js';
import { atSpeeds, GENERAL, isNoisyKernel, readTable, speedsOf, writeTable, type Table } from './table.js';

/** Reading more would take longer than it saves. The newest stay. */
const MOST_KERNELS = 6000;

export function cachePath(target: Target): string {
  const { profile, device } = target;
  // Devices of two names may describe themselves alike, and yet be set to different speeds.
  const digest = sha256Of(
    JSON.stringify([profile, describeDevice(device), ...(target.isRemote ? [target.name] : [])]),
  );
  return join(cacheFolder(), `${profile.provider}-${digest.slice(0, 12)}.json`);
}

/** Only a machine that remembers its speeds is known to be the same one. */
function pathOf(target: Target): string | undefined {
  if (target.isRemote || !target.memory) return undefined;
  // Machines that share a home folder may describe themselves alike.
  return join(cacheFolder(), 'kernels', sha256Of(hostname()).slice(0, 12), basename(cachePath(target)));
}

/** A cache that cannot be read or written costs time, never the run. */
export function recallKernels(target: Target): Table | undefined {
  const path = pathOf(target);
  return path && existsSync(path) ? ifPossible(() => readTable(path)) : undefined;
}

/** Keeps the precise times that were taken in quiet moments, unless the table predicts badly. */
export function rememberKernels(target: Target, table: Table): void {
  const path = pathOf(target);
  if (!path || !table.otherReferencesMs || table.transferredFrom || !table.calibrations.every(isTrusted))
    return;
  const earlier = recallKernels(target);
  const before = earlier && atSpeeds(earlier, speedsOf(table));
  const kernels = [table, before]
    .flatMap((each) => Object.entries(each?.kernels ?? {}))
    .filter(([, { taken }]) => taken && slownessOf(taken, speedsOf(table)) <= DISTURBED)
    .filter(([, kernel]) => !isNoisyKernel(kernel, table));
  const general = [table, before].find((each) => each?.calibrations.some(({ name }) => name === GENERAL));
  ifPossible(() => {
    makeFolder(dirname(path));
    writeTable(path, {
      ...table,
      kernels: Object.fromEntries(kernels.slice(0, MOST_KERNELS).toReversed()),
      memory: general?.memory ?? [],
      calibrations: general?.calibrations.filter(({ name }) => name === GENERAL) ?? [],
      surveyed: undefined,
    });
  });
}
