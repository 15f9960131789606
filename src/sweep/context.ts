import { FleetUnavailable } from '../fleet/failures.js';
import { LOCAL } from '../pipeline/sites.js';
import { isAborted } from '../support/call.js';
import { messageOf } from '../support/errors.js';
import { scrubbed } from '../support/secrets.js';
import type { SweepFolder } from './folder.js';
import type { Plan } from './plan.js';
import type { Target } from './targets.js';
import { atOnce, inTurn, type Heard, type Task } from './tasks.js';

/** What the stages of a sweep share. */
export interface Context {
  plan: Plan;
  folder: SweepFolder;
  hooks: Heard;
}

/** The options with which `profile-device` and `measure` reach a target. */
export function siteOf(
  { plan, folder }: Context,
  target: Target,
): Plan['fleet'] & { profile: string; device?: string } {
  const { fleet } = plan;
  return {
    ...(fleet.queue && { ...fleet, device: target.device ?? LOCAL }),
    profile: folder.profileFile(target),
  };
}

/** The cause of a failure that spares the rest of the sweep. What would befall the rest too is thrown. */
export function ownCause(error: unknown): string {
  if (isAborted() || error instanceof FleetUnavailable) throw error;
  return scrubbed(messageOf(error));
}

/** Devices work side by side, and this machine on one target at a time. */
export async function onTargets(
  { hooks }: Context,
  noun: string,
  targets: Target[],
  work: (target: Target, ...rest: Parameters<Task['work']>) => Promise<void>,
): Promise<void> {
  const tasks = (isRemote: boolean): Task[] =>
    targets
      .filter(({ device }) => (device !== undefined) === isRemote)
      .map((target) => ({ name: target.name, work: (own) => work(target, own) }));
  await atOnce({ noun, tasks: tasks(true) }, hooks);
  await inTurn({ noun, tasks: tasks(false) }, hooks);
}
