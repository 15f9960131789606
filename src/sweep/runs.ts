/** Makes the runs that a sweep lacks. */
import { prune, search } from '../fleet/commands.js';
import { inFleet } from '../fleet/session.js';
import type { Config } from '../options/config.js';
import type { Hooks } from '../options/options.js';
import { isAtHand } from '../quality/reach.js';
import { placed, type FleetOptions } from '../options/sites.js';
import { ownCause, reworded, withGivenTable, type Context } from './context.js';
import { fingerprintHere } from './data.js';
import type { Cell } from './grid.js';
import type { Target } from './targets.js';
import { atOnce, inTurn } from './stage.js';

function optionsOf({ plan, folder }: Context, cell: Cell, fingerprint: string): Config {
  const { target, budget, strategy, seed, need } = cell;
  const { trainOn, fleet, training } = plan;
  const where =
    need || target.table ? { table: folder.tableFile(target) } : { profile: folder.profileFile(target) };
  return {
    ...(need?.space && !folder.hasBegun(cell.name) && { space: need.space }),
    ...plan.shared,
    // A run that has begun keeps its own copy of a table that may have grown since, and its spelling of the budget.
    ...(!folder.has(cell, 'checkpoint') && { ...where, budget }),
    ...(fleet.queue && { ...fleet, device: target.device }),
    ...(trainOn === 'workers' && { ...training, fingerprint }),
    ...{ trainOn, strategy, seed, out: folder.runFolder(cell), resume: folder.hasBegun(cell.name) },
  };
}

/** So that an absent device is known before any run, and not only when its own come up. */
async function reachDevice({ plan, folder }: Context, target: Target): Promise<void> {
  if (!target.device) return;
  const ask = (fleet: FleetOptions): Promise<boolean> =>
    isAtHand(placed(target.profile, fleet, target.device), folder.table(target));
  await inFleet(ask, { trains: false })(plan.fleet);
}

export async function makeRuns(context: Context, cells: Cell[], fingerprint: string): Promise<void> {
  const { plan, folder } = context;
  async function make(cell: Cell, hooks: Hooks): Promise<void> {
    // A sweep takes hours, in which its files may change. Workers check the data themselves.
    folder.checkInputs(plan.trainOn === 'here' ? await fingerprintHere(plan) : fingerprint);
    folder.recordFailure(cell);
    const reword = (message: string): string => withGivenTable(context, cell.target, message);
    try {
      await (plan.command === 'prune' ? prune : search)(
        optionsOf(context, cell, fingerprint),
        reworded(hooks, reword),
      );
    } catch (error) {
      const cause = reword(ownCause(error));
      folder.recordFailure(cell, cause);
      context.hooks.onProgress({ type: 'warning', message: `${cell.name} failed: ${cause}` });
    }
  }
  for (const target of new Set(cells.map((cell) => cell.target))) await reachDevice(context, target);
  const pieces = cells.map((cell) => ({ name: cell.name, work: (hooks: Hooks) => make(cell, hooks) }));
  const stage = { noun: 'Run', pieces, doneBefore: plan.cells.length - cells.length };
  await (plan.trainOn === 'workers' ? atOnce : inTurn)(stage, context.hooks);
}
