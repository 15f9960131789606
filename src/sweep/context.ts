import { resolve } from 'node:path';
import { FleetUnavailable } from '../fleet/protocol.js';
import type { Hooks } from '../options/options.js';
import { LOCAL } from '../options/sites.js';
import { withoutQueries } from '../report/words.js';
import { isAborted } from '../support/call.js';
import { messageOf } from '../support/errors.js';
import { scrubbed } from '../support/secrets.js';
import type { SweepFolder } from './folder.js';
import type { Plan } from './plan.js';
import type { Target } from './targets.js';
import { atOnce, inTurn, type Heard, type Piece } from './stage.js';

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
  return withoutQueries(scrubbed(messageOf(error)));
}

/** Advice to add kernels must name the user's own table, since each call replaces the sweep's copy. */
export function withGivenTable({ folder }: Context, target: Target, message: string): string {
  const [copy, given] = [folder.tableFile(target), target.tablePath];
  if (given === undefined) return message;
  return message
    .split(resolve(copy))
    .flatMap((part) => part.split(copy))
    .join(given);
}

/** Hooks that hear each message as `reword` puts it. */
export function reworded(hooks: Hooks, reword: (message: string) => string): Hooks {
  return {
    ...hooks,
    onProgress: (event) =>
      hooks.onProgress?.(event.type === 'progress' ? event : { ...event, message: reword(event.message) }),
  };
}

/** Devices work side by side, and this machine on one target at a time. */
export async function onTargets(
  { hooks }: Context,
  noun: string,
  targets: Target[],
  work: (target: Target, ...rest: Parameters<Piece['work']>) => Promise<void>,
): Promise<void> {
  const pieces = (isRemote: boolean): Piece[] =>
    targets
      .filter(({ device }) => (device !== undefined) === isRemote)
      .map((target) => ({ name: target.name, work: (own) => work(target, own) }));
  await atOnce({ noun, pieces: pieces(true) }, hooks);
  await inTurn({ noun, pieces: pieces(false) }, hooks);
}
