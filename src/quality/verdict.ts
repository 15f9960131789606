/** Times a model on its target, and judges it against its budget. */
import type { Network } from '../graph/ir.js';
import { predict } from '../latency/predict.js';
import { atSpeed, type Table } from '../latency/table.js';
import { timeWhenQuiet, USUAL_DRIFT } from '../latency/verify.js';
import { describeDevice } from '../runtime/device.js';
import { timeModels } from '../runtime/measure.js';
import { fallbackAdvice } from '../runtime/placement.js';
import { isAccelerator } from '../runtime/profile.js';
import { DISTURBED, withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import { nameOfMachine, type Placed, type Target } from '../runtime/target.js';
import { shareOf, type ParsedBudget } from '../search/budget.js';
import { listSome } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { formatMs, formatPercent, median, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';

/** One target of a run, with what is known of it and asked of it. */
export interface RunTarget {
  profile: Placed;
  /** The profile runs on this machine or on a device's workers, and the table, if any, is of it. */
  isAtHand: boolean;
  /** It is at hand, and `--no-verify` was not given. */
  isTimed: boolean;
  table?: Table;
  /** Where the table was read. */
  tablePath?: string;
  /** Its budget as it was given, and then as a time. */
  asked?: ParsedBudget;
  budgetMs?: number;
  /**
   * The budget is a share, and no table was given to pin it to a time. It is then a ratio of two networks on this
   * machine, and moves with the machine's speed as both of them do.
   */
  isRelative?: boolean;
  /** The result aims so near its budget that it is timed in several sessions, and each of its kernels by itself. */
  isTight?: boolean;
  /** The model that the run started from, which is timed beside the result. A share is of its time. */
  original?: Runnable;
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
async function timeBesideTable(
  runtime: Target,
  target: RunTarget & { table: Table },
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ measuredMs: number; slowness: number; factor: number }> {
  const tolerated = target.isRelative ? DISTURBED : 1 + USUAL_DRIFT;
  const copies = range(target.isTight ? copiesFor(model) : 1).map(() => ({ ...model }));
  const { timings, slowness } = await timeWhenQuiet(runtime, target.table, copies, tolerated, onProgress);
  const follows = target.isRelative && Math.abs(slowness - 1) > USUAL_DRIFT;
  return {
    measuredMs: median(timings.map(({ medianMs }) => medianMs)),
    slowness,
    factor: follows ? slowness : 1,
  };
}

/** Both in the same rounds, so that their ratio holds whatever the machine's speed. */
async function timeBesideOriginal(
  runtime: Target,
  { table, original }: RunTarget,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ measuredMs: number; originalMs: number }> {
  const copies = copiesFor(original!);
  const models = [model, original!].flatMap((each) => range(copies).map(() => ({ ...each })));
  const timings = table
    ? (await timeWhenQuiet(runtime, table, models, DISTURBED, onProgress)).timings
    : await timeModels(runtime, models, onProgress);
  const times = timings.map(({ medianMs }) => medianMs);
  return { measuredMs: median(times.slice(0, copies)), originalMs: median(times.slice(copies)) };
}

/** The model's time, at the speed of the machine for which the target's budget is stated. */
export async function timeForBudget(
  runtime: Target,
  target: RunTarget & { table: Table },
  model: Runnable,
  onProgress: OnProgress,
): Promise<number> {
  const share = target.original && shareOf(target.asked);
  if (share === undefined) {
    const { measuredMs, factor } = await timeBesideTable(runtime, target, model, onProgress);
    return measuredMs / factor;
  }
  const { measuredMs, originalMs } = await timeBesideOriginal(runtime, target, model, onProgress);
  return (measuredMs * target.budgetMs!) / (share * originalMs);
}

async function warnOfFallback(runtime: Target, model: Runnable, onProgress: OnProgress): Promise<void> {
  if (!isAccelerator(runtime.profile)) return;
  const nodes = await withLoaded(runtime, [model], ([id]) => runtime.cpuFallback(id));
  if (nodes.length === 0) return;
  const names = listSome(nodes.map(({ op, name }) => `${op} ${name}`.trim()));
  onProgress({
    type: 'warning',
    message: `${runtime.profile.name} leaves part of the model to the CPU:\n${names}${fallbackAdvice(nodes)}`,
  });
}

/** Returns the measurement, and the target as it stood at that moment. */
async function measureAgainst(
  runtime: Target | undefined,
  target: RunTarget,
  model: Runnable,
  onProgress: OnProgress,
): Promise<RunTarget & { measuredMs: number | null; originalMs?: number }> {
  const { table } = target;
  if (!runtime && target.isAtHand) return { ...target, measuredMs: null };
  if (!runtime) {
    const message = `The table is of another device (${describeDevice(table!.device)}). Run "trimtab measure" on the model there.`;
    onProgress({ type: 'note', message });
    return { ...target, measuredMs: null };
  }
  await warnOfFallback(runtime, model, onProgress);
  if (target.original) {
    const times = await timeBesideOriginal(runtime, target, model, onProgress);
    const share = shareOf(target.asked);
    return {
      ...target,
      ...times,
      budgetMs: share === undefined ? target.budgetMs : share * times.originalMs,
    };
  }
  if (!table) return { ...target, measuredMs: (await timeModels(runtime, [model], onProgress))[0].medianMs };
  const { measuredMs, slowness, factor } = await timeBesideTable(
    runtime,
    { ...target, table },
    model,
    onProgress,
  );
  const change = `${nameOfMachine(runtime)} now takes ${formatPercent(slowness)} of the table's times`;
  if (factor === 1) {
    if (Math.abs(slowness - 1) > 2 * USUAL_DRIFT)
      onProgress({ type: 'warning', message: `${change}. Other work or its power settings may be why.` });
    return { ...target, measuredMs };
  }
  const budgetMs = factor * target.budgetMs!;
  const message = `${change}, so the same share is ${formatMs(budgetMs)}, not ${formatMs(target.budgetMs!)}.`;
  onProgress({ type: slowness > DISTURBED ? 'warning' : 'note', message });
  return { ...target, table: atSpeed(table, factor * table.referenceMs), budgetMs, measuredMs };
}

/** Without a runtime, it judges by the table. It also returns the table that the figures rest on. */
export async function judge(
  runtime: Target | undefined,
  target: RunTarget,
  graph: Network,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ verdict: TargetResult; table?: Table }> {
  const {
    table,
    budgetMs = null,
    measuredMs,
    originalMs,
  } = await measureAgainst(runtime, target, model, onProgress);
  const predictedMs = table ? predict(table, graph).latencyMs : null;
  const met = budgetMs === null || (measuredMs ?? predictedMs ?? Infinity) <= budgetMs;
  return {
    verdict: {
      profile: target.profile.name,
      ...(target.profile.site?.device && { device: target.profile.site.device }),
      budgetMs,
      predictedMs,
      measuredMs,
      ...(originalMs && { originalMs }),
      ...((runtime ?? table)?.device.softwareAdapter && { softwareAdapter: true }),
      met,
    },
    table,
  };
}
