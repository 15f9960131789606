/** Times a model on its target, and judges it against its budget. */
import type { Network } from '../graph/ir.js';
import { predict } from '../latency/predict.js';
import { atSpeeds, speedsOf, type Table } from '../latency/table.js';
import { describeDevice } from '../runtime/device.js';
import { isCorrected, knowing, timeModels } from '../runtime/measure.js';
import { fallbackAdvice } from '../runtime/placement.js';
import type { Judged } from '../onnx/manifest.js';
import { isAccelerator } from '../runtime/profile.js';
import { apart, DISTURBED, DRIFT, factorTo, SMALL, type Speeds } from '../runtime/quiet.js';
import { withLoaded } from '../runtime/rounds.js';
import type { Runnable } from '../runtime/runnable.js';
import { nameOfMachine, type Placed, type Target, type Timed } from '../runtime/target.js';
import { shareOf, type ParsedBudget } from '../search/budget.js';
import { listSome } from '../support/errors.js';
import { MEGABYTE } from '../support/files.js';
import { formatMs, formatPercent, range } from '../support/numbers.js';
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
   * machine, and moves with its undisturbed speed as both of them do.
   */
  isRelative?: boolean;
  /** The result aims so near its budget that it is timed in several sessions, and each of its kernels by itself. */
  isTight?: boolean;
  /** The model that the run started from, which is timed beside the result. A share is of its time. */
  original?: Runnable;
}

export interface TargetResult extends Judged {
  profile: string;
  /** The name of the device in a fleet, where it is not this machine. */
  device?: string;
  /** Null for a training without `--budget`. */
  budgetMs: number | null;
  /** Null for a training without `--table`. */
  predictedMs: number | null;
  /** On the undisturbed device. Null when the table is of another device, or with `--no-verify`. */
  measuredMs: number | null;
  /** For a pruning: the time of the original, in the same rounds. */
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

/** Of several sessions of one model, the middle one. */
function middleOf(timings: Timed[]): Timed {
  return timings.toSorted((a, b) => a.quietMs - b.quietMs)[timings.length >> 1];
}

/** Times the model, and in the same rounds any original, so that their ratio holds whatever the machine's speed. */
async function timeOn(
  runtime: Target,
  { table, original, isTight }: RunTarget,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ own: Timed; original?: Timed }> {
  const copies = original || isTight ? copiesFor(original ?? model) : 1;
  const models = [model, original ?? []].flat().flatMap((each) => range(copies).map(() => ({ ...each })));
  const timings = (await timeModels(runtime, models, onProgress)).map((timed) =>
    table ? knowing(speedsOf(table), timed) : timed,
  );
  return { own: middleOf(timings.slice(0, copies)), original: original && middleOf(timings.slice(copies)) };
}

/** The factor by which the undisturbed device is not that of the table: it is another machine, or was busy for the table. */
function changeSince(table: Table, { taken, quiet }: Timed): number {
  const stated: Speeds = speedsOf(table);
  return apart(quiet, stated) > DRIFT ? factorTo(quiet, taken) / factorTo(stated, taken) : 1;
}

/** The model's time, at the speed of the machine for which the target's budget is stated. */
export async function timeForBudget(
  runtime: Target,
  target: RunTarget & { table: Table },
  model: Runnable,
  onProgress: OnProgress,
): Promise<number> {
  const share = target.original && shareOf(target.asked);
  const subject = share === undefined ? { ...target, original: undefined } : target;
  const { own, original } = await timeOn(runtime, subject, model, onProgress);
  if (original) return (own.quietMs * target.budgetMs!) / (share! * original.quietMs);
  return own.quietMs / (target.isRelative ? changeSince(target.table, own) : 1);
}

/** Says which time a budget was judged by, and tells a busy machine from a slow model. */
export function judgedOn(
  runtime: Target,
  timed: Timed,
  budgetMs: number | null,
  onProgress: OnProgress,
): Required<Judged> {
  const { quietMs, medianMs, slowness } = timed;
  const judgedBy = isCorrected(timed) ? 'corrected' : 'quiet';
  const isClose = budgetMs !== null && quietMs > budgetMs && quietMs <= DISTURBED * budgetMs;
  if (
    budgetMs !== null &&
    (slowness > DISTURBED || (slowness > DRIFT && quietMs <= budgetMs && medianMs > budgetMs))
  ) {
    const whose =
      quietMs <= budgetMs
        ? 'The budget is kept once the machine is quiet.' +
          (judgedBy === 'corrected'
            ? ' If it has become slower for good, go by the time that the model took.'
            : '')
        : isClose && judgedBy === 'corrected'
          ? 'The miss is within the error of that correction: stop other work, and time it again.'
          : 'It would miss the budget on a quiet machine too.';
    const message =
      `${nameOfMachine(runtime)} was busy, hot or saving power. On ${runtime.profile.name} the model took ${formatMs(medianMs)}, and is judged by ` +
      `${formatMs(quietMs)}, ${judgedBy === 'quiet' ? 'its time in the quiet moments' : 'its time once corrected by the reference models'}. ${whose}`;
    onProgress({ type: slowness > DISTURBED ? 'warning' : 'note', message });
  }
  return { judgedBy, medianMs };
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

/** The target as it stands once its model is timed. */
function restated(
  runtime: Target,
  target: RunTarget,
  own: Timed,
  original: Timed | undefined,
  onProgress: OnProgress,
): RunTarget {
  const [{ table, budgetMs }, share] = [target, shareOf(target.asked)];
  if (original) return share === undefined ? target : { ...target, budgetMs: share * original.quietMs };
  const factor = table ? changeSince(table, own) : 1;
  if (factor === 1) return target;
  const change = `${nameOfMachine(runtime)} now takes ${formatPercent(own.quiet[SMALL] / table!.referenceMs)} of the table's times`;
  if (!target.isRelative) {
    if (Math.max(factor, 1 / factor) > DISTURBED)
      onProgress({
        type: 'warning',
        message: `${change}, at its best. Profile it again, with --no-reuse, for a table that holds.`,
      });
    return target;
  }
  const message = `${change}, so the same share is ${formatMs(factor * budgetMs!)}, not ${formatMs(budgetMs!)}.`;
  onProgress({ type: factor > DISTURBED ? 'warning' : 'note', message });
  return { ...target, table: atSpeeds(table!, own.quiet), budgetMs: factor * budgetMs! };
}

/** Without a runtime, it judges by the table. It also returns the table that the figures rest on. */
export async function judge(
  runtime: Target | undefined,
  target: RunTarget,
  graph: Network,
  model: Runnable,
  onProgress: OnProgress,
): Promise<{ verdict: TargetResult; table?: Table }> {
  if (runtime) await warnOfFallback(runtime, model, onProgress);
  else if (!target.isAtHand) {
    const message = `The table is of another device (${describeDevice(target.table!.device)}). Run "trimtab measure" on the model there.`;
    onProgress({ type: 'note', message });
  }
  const { own, original } = runtime
    ? await timeOn(runtime, target, model, onProgress)
    : { own: undefined, original: undefined };
  const { table, budgetMs = null } = own ? restated(runtime!, target, own, original, onProgress) : target;
  const [predictedMs, measuredMs] = [table ? predict(table, graph).latencyMs : null, own?.quietMs ?? null];
  return {
    verdict: {
      profile: target.profile.name,
      ...(target.profile.site?.device && { device: target.profile.site.device }),
      budgetMs,
      predictedMs,
      measuredMs,
      ...(own ? judgedOn(runtime!, own, budgetMs, onProgress) : { judgedBy: 'prediction' }),
      ...(original && { originalMs: original.quietMs }),
      ...((runtime ?? table)?.device.softwareAdapter && { softwareAdapter: true }),
      met: budgetMs === null || (measuredMs ?? predictedMs ?? Infinity) <= budgetMs,
    },
    table,
  };
}
