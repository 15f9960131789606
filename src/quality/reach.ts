/** What a run can do on this machine, when its table may be of another. */
import type { Table } from '../latency/table.js';
import { describeDevice, isSameDevice } from '../runtime/device.js';
import { isAccelerator, loadProfile } from '../runtime/profile.js';
import { ProviderUnavailable, withTarget, type Placed, type Target } from '../runtime/target.js';
import { InputError } from '../support/errors.js';

function suits(table: Table, target: Target): boolean {
  if (isSameDevice(table.device, target.device)) return true;
  if (!target.isRemote) return false;
  throw new InputError(
    `The table was measured on ${describeDevice(table.device)}, but ${target.name} is ${describeDevice(target.device)}. ` +
      'Name the --device that it is of, or leave --table out.',
  );
}

/** Whether models can be timed. Without a table they must be, so an absent provider is then an error. */
export async function isAtHand(profile: Placed, table: Table | undefined): Promise<boolean> {
  try {
    return await withTarget(profile, (target) => !table || suits(table, target));
  } catch (error) {
    if (table && error instanceof ProviderUnavailable) return false;
    throw error;
  }
}

/**
 * A target on which to check an export: the run's own, or else the nearest that is here. An accelerator is never
 * used, since it may compute in TF32 or float16, whose rounding would hide a fault or look like one.
 */
export async function withChecker<T>(
  { profile, isAtHand }: { profile: Placed; isAtHand: boolean },
  use: (target: Target) => Promise<T>,
): Promise<T> {
  if (isAtHand && !isAccelerator(profile)) return withTarget(profile, use);
  try {
    if (profile.provider !== 'wasm') return await withTarget(loadProfile('cpu'), use);
  } catch (error) {
    if (!(error instanceof ProviderUnavailable)) throw error;
  }
  return withTarget(loadProfile('wasm'), use);
}
