import { join } from 'node:path';
import { withSession } from '../fleet/session.js';
import { parseOptions, type Hooks } from '../options/options.js';
import { SWEEP_FILES, type Sweep } from '../report/sweep.js';
import { patienceOf, withPatience } from '../runtime/patience.js';
import { withLock } from '../support/lock.js';
import { ignoreProgress } from '../support/progress.js';
import type { Context } from './context.js';
import { describedData } from './data.js';
import { SweepFolder } from './folder.js';
import type { Cell } from './grid.js';
import { sweepOptions, type SweepOptions } from './options.js';
import { planOf } from './plan.js';
import { profileTargets } from './profiling.js';
import { outline, resultsOf, writeResults, type SweepFiles } from './results.js';
import { makeRuns } from './runs.js';
import { timeOnTargets } from './timing.js';

export { sweepOptions, type SweepOptions };

export interface SweepResult extends Sweep {
  out: string;
  /** Absent for a dry run, which has only the `runs` and their status. */
  files?: SweepFiles;
}

async function complete(context: Context, retime: boolean): Promise<SweepResult> {
  const { plan, folder, hooks } = context;
  const isFinished = (cell: Cell): boolean => folder.statusOf(cell).status === 'finished';
  const data = await describedData(plan, folder.knownData(), hooks);
  folder.begin(data);
  // At once, so that the rejected times do not come back if this call fails.
  if (retime) for (const target of plan.targets) folder.record(target, { times: undefined });
  const lacking = plan.cells.filter((cell) => !isFinished(cell));
  const message = `${plan.cells.length - lacking.length} of the ${plan.cells.length} runs in ${plan.out} are finished.`;
  if (lacking.length < plan.cells.length) hooks.onProgress({ type: 'note', message });
  // Each run has a bound of its own.
  const patience = patienceOf(plan.shared, hooks.onProgress);
  await withPatience(patience, () => profileTargets(context, lacking, data.problem));
  await makeRuns(context, lacking, data.fingerprint);
  const times = await withPatience(patience, () => timeOnTargets(context, plan.cells.filter(isFinished)));
  const results = resultsOf(plan, folder, times);
  return { ...results, out: plan.out, files: writeResults(plan.out, results) };
}

/** Makes the runs of a grid that its folder lacks, times every model on every target, and compares them. */
export async function sweep(
  given: SweepOptions,
  { onProgress = ignoreProgress, signal }: Hooks = {},
): Promise<SweepResult> {
  const options = parseOptions(sweepOptions, given);
  const [plan, { force, retime, dryRun }] = [await planOf(options), options];
  if (dryRun) {
    const folder = new SweepFolder(plan, force);
    return { ...outline(plan, (cell) => (force ? { status: 'new' } : folder.statusOf(cell))), out: plan.out };
  }
  return withLock(join(plan.out, SWEEP_FILES.state), `The sweep in ${plan.out}`, () =>
    withSession(() =>
      complete({ plan, folder: new SweepFolder(plan, force), hooks: { onProgress, signal } }, retime),
    ),
  );
}
