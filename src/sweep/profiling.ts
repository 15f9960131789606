/** Profiles each target once, so that a share means the same time in all of its runs. */
import { existsSync } from 'node:fs';
import { profileDevice } from '../fleet/commands.js';
import { formatShape } from '../graph/ops.js';
import type { Hooks } from '../options/options.js';
import type { ProfileDeviceOptions } from '../commands/profile-device.js';
import type { Problem } from '../spaces/blocks.js';
import { SPACE_NAMES } from '../spaces/registry.js';
import { onTargets, siteOf, type Context } from './context.js';
import type { Cell, Need, Shared } from './grid.js';
import type { Target } from './targets.js';

/** A sweep has at most one space of the user's own, wherever its file lies. */
function recorded({ space, widths }: Need): Need {
  return { space: space === undefined || SPACE_NAMES.includes(space) ? space : 'own', widths };
}

function covers(had: Need, need: Need): boolean {
  return recorded(had).space === recorded(need).space && (had.widths || !need.widths);
}

/** By its shapes, since the data may be only on the training workers. */
function subjectOf(
  { space, widths }: Need,
  { from, model = from, shape }: Shared,
  problem?: Problem,
): Partial<ProfileDeviceOptions> {
  if (model !== undefined) return { model, shape, prunable: widths };
  const { input, classes, dense, regression } = problem!;
  const task = dense ? 'dense' : regression ? 'regression' : undefined;
  return { space, widths, input: formatShape(input), classes, task };
}

export async function profileTargets(context: Context, cells: Cell[], problem?: Problem): Promise<void> {
  const { plan, folder } = context;
  const profiled = (target: Target): Need[] => folder.recordOf(target).profiled;
  function nextNeed(target: Target, met: Need[] = []): Need | undefined {
    const needs = cells.flatMap((cell) => (cell.target === target && !target.table && cell.need) || []);
    const lacking = needs.filter((need) => ![...profiled(target), ...met].some((had) => covers(had, need)));
    return lacking.find(({ widths }) => widths) ?? lacking.at(0);
  }
  async function profile(target: Target, hooks: Hooks): Promise<void> {
    const met: Need[] = [];
    for (let need = nextNeed(target); need; need = nextNeed(target, met)) {
      const options = {
        ...siteOf(context, target),
        ...subjectOf(need, plan.shared, problem),
        out: folder.tableFile(target),
      };
      const { failed } = await profileDevice(options, hooks);
      met.push(need);
      // Kernels that failed get another try in the next call. A run that needs one says so.
      if (failed.length === 0) folder.record(target, { profiled: [...profiled(target), recorded(need)] });
    }
  }
  for (const target of plan.targets)
    if (!existsSync(folder.tableFile(target))) folder.record(target, { profiled: [] });
  await onTargets(
    context,
    'Table',
    plan.targets.filter((target) => nextNeed(target)),
    profile,
  );
}
