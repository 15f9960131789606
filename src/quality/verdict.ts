/** Times a model on its target, and judges it against its budget. */
import type { Network } from '../graph/ir.js';
import { predict } from '../latency/predict.js';
import { atSpeed, type Table } from '../latency/table.js';
import { timeWhenQuiet, USUAL_DRIFT } from '../latency/verify.js';
import { describeDevice } from '../runtime/device.js';
import { timeModels } from '../runtime/measure.js';
import { isAccelerator } from '../runtime/profile.js';
import { DISTURBED, withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import { nameOfMachine, type Placed, type Target } from '../runtime/target.js';
import { listSome } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { formatMs, formatPercent, median, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';

export interface Goal {
  profile: Placed;
  /** The profile runs on this machine or on a device's workers, and the table, if any, is of it. */
  isAtHand: boolean;
  table?: Table;
  budgetMs?: number;
  /**
   * The budget is a share, and no table was given to pin it to a time. It is then a ratio of two networks on this
   * machine, and moves with the machine's speed as both of them do.
   */
  isRelative?: boolean;
  /** The result aims so near its budget that it is timed in several sessions. */
  isTight?: boolean;
  /** The model that is being pruned, which is timed beside the result. With a `share`, its time sets the budget. */
  original?: { model: Runnable; share?: number };
}

export interface TargetResult {
  profile: string;
  /** The name of the device in a fleet, where it is not this machine. */
  device?: string;
  /** Null for a training without `--budget`. */
  budgetMs: number | null;
  /** Null for a training without `--table`. */
  predictedMs: number | null;
  /** The median. Null when the table is of another device, or with `--no-verify`. */
  measuredMs: number | null;
  /** For a pruning: the median of the original, in the same rounds. */
  originalMs?: number;
  /** Present where the times are those of a GPU that is emulated in software. */
  softwareAdapter?: true;
  /** By the measurement, or else by the prediction. True without a budget. */
  met: boolean;
}

/** Where a session's buffers happen to lie moves a small model's time by a few percent. */
const COPIES = 3;
const MOST_COPIED_BYTES = 10 * MEGABYTE;

function copiesFor({ bytes }: Runnable): number {
  return bytes > MOST_COPIED_BYTES ? 1 : COPIES;
}

/** The model's median time, the machine's `slowness` beside the table, and the factor by which the budget follows that. */
async function timeForGoal(
  target: Target,
  goal: Goal & { table: Table },
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ measuredMs: number; slowness: number; factor: number }> {
  const tolerated = goal.isRelative ? DISTURBED : 1 + USUAL_DRIFT;
  const copies = range(goal.isTight ? copiesFor(model) : 1).map(() => ({ ...model }));
  const { timings, slowness } = await timeWhenQuiet(target, goal.table, copies, tolerated, onProgress);
  const follows = goal.isRelative && Math.abs(slowness - 1) > USUAL_DRIFT;
  return {
    measuredMs: median(timings.map(({ medianMs }) => medianMs)),
    slowness,
    factor: follows ? slowness : 1,
  };
}

/** Both in the same rounds, so that their ratio holds whatever the machine's speed. */
async function timeBesideOriginal(
  target: Target,
  { table, original }: Goal,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ measuredMs: number; originalMs: number }> {
  const copies = copiesFor(original!.model);
  const models = [model, original!.model].flatMap((each) => range(copies).map(() => ({ ...each })));
  const timings = table
    ? (await timeWhenQuiet(target, table, models, DISTURBED, onProgress)).timings
    : await timeModels(target, models, onProgress);
  const times = timings.map(({ medianMs }) => medianMs);
  return { measuredMs: median(times.slice(0, copies)), originalMs: median(times.slice(copies)) };
}

/** The model's time, at the speed of the machine for which the goal's budget is stated. */
export async function timeAtGoal(
  target: Target,
  goal: Goal & { table: Table },
  model: Runnable,
  onProgress: OnProgress,
): Promise<number> {
  const share = goal.original?.share;
  if (share === undefined) {
    const { measuredMs, factor } = await timeForGoal(target, goal, model, onProgress);
    return measuredMs / factor;
  }
  const { measuredMs, originalMs } = await timeBesideOriginal(target, goal, model, onProgress);
  return (measuredMs * goal.budgetMs!) / (share * originalMs);
}

async function warnOfFallback(target: Target, model: Runnable, onProgress: OnProgress): Promise<void> {
  if (!isAccelerator(target.profile)) return;
  const nodes = await withLoaded(target, [model], ([id]) => target.cpuFallback(id));
  if (nodes.length === 0) return;
  const names = listSome(nodes.map(({ op, name }) => `${op} ${name}`.trim()));
  onProgress({
    type: 'warning',
    message: `${target.profile.name} leaves part of the model to the CPU:\n${names}`,
  });
}

/** Returns the measurement, and the goal as it stood at that moment. */
async function measureAgainst(
  target: Target | undefined,
  goal: Goal,
  model: Runnable,
  onProgress: OnProgress,
): Promise<Goal & { measuredMs: number | null; originalMs?: number }> {
  const { table } = goal;
  if (!target && goal.isAtHand) return { ...goal, measuredMs: null };
  if (!target) {
    const message = `The table is of another device (${describeDevice(table!.device)}). Run "trimtab measure" on the model there.`;
    onProgress({ type: 'note', message });
    return { ...goal, measuredMs: null };
  }
  await warnOfFallback(target, model, onProgress);
  if (goal.original) {
    const times = await timeBesideOriginal(target, goal, model, onProgress);
    const { share } = goal.original;
    return { ...goal, ...times, budgetMs: share === undefined ? goal.budgetMs : share * times.originalMs };
  }
  if (!table) return { ...goal, measuredMs: (await timeModels(target, [model], onProgress))[0].medianMs };
  const { measuredMs, slowness, factor } = await timeForGoal(target, { ...goal, table }, model, onProgress);
  const change = `${nameOfMachine(target)} now takes ${formatPercent(slowness)} of the table's times`;
  if (factor === 1) {
    if (Math.abs(slowness - 1) > 2 * USUAL_DRIFT)
      onProgress({ type: 'warning', message: `${change}. Other work or its power settings may be why.` });
    return { ...goal, measuredMs };
  }
  const budgetMs = factor * goal.budgetMs!;
  const message = `${change}, so the same share is ${formatMs(budgetMs)}, not ${formatMs(goal.budgetMs!)}.`;
  onProgress({ type: slowness > DISTURBED ? 'warning' : 'note', message });
  return { ...goal, table: atSpeed(table, factor * table.referenceMs), budgetMs, measuredMs };
}

/** Without a target, it judges by the table. It also returns the table that the figures rest on. */
export async function judge(
  target: Target | undefined,
  goal: Goal,
  graph: Network,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ verdict: TargetResult; table?: Table }> {
  const {
    table,
    budgetMs = null,
    measuredMs,
    originalMs,
  } = await measureAgainst(target, goal, model, onProgress);
  const predictedMs = table ? predict(table, graph).latencyMs : null;
  const met = budgetMs === null || (measuredMs ?? predictedMs ?? Infinity) <= budgetMs;
  return {
    verdict: {
      profile: goal.profile.name,
      ...(goal.profile.site?.device && { device: goal.profile.site.device }),
      budgetMs,
      predictedMs,
      measuredMs,
      ...(originalMs && { originalMs }),
      ...((target ?? table)?.device.softwareAdapter && { softwareAdapter: true }),
      met,
    },
    table,
  };
}
