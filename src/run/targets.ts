/** A run's targets: pairs them with its budgets, and gets each its table. */
import type { Network } from '../graph/ir.js';
import { profilingAdvice } from '../latency/advice.js';
import { kernelsOf, type Kernel } from '../latency/kernels.js';
import { missingKeys, predict } from '../latency/predict.js';
import { hasSurveyed, remainingOf } from '../latency/surveys.js';
import { writeTable } from '../latency/table.js';
import type { Precision } from '../onnx/traits.js';
import { isRemote, placed, type FleetOptions } from '../options/sites.js';
import { isAtHand } from '../quality/reach.js';
import { timeForBudget, type RunTarget } from '../quality/verdict.js';
import { inPrecision, runnableGraph } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import { amountOf, COUNTS, parseBudget, shareOf, type Budget, type Meter } from '../search/budget.js';
import { InputError, listSome } from '../support/errors.js';
import { range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import type { RunFolder } from './run-folder.js';
import { completed, localTable, profileFor, tableOfRun, type Subject } from './tables.js';

interface Options extends FleetOptions {
  device?: string[];
  table?: string[];
  profile?: string[];
  precision?: Precision;
  budget?: string[];
  verify?: boolean;
}

function checkOnePrecision([{ profile: first }, ...others]: Pick<RunTarget, 'profile'>[]): void {
  const other = others.find(({ profile }) => profile.precision !== first.precision)?.profile;
  if (!other) return;
  throw new InputError(
    `The target ${first.name} is ${first.precision} and ${other.name} is ${other.precision}, but a run delivers one model. ` +
      'Give targets of one precision.',
  );
}

function countTargets({ table: tables = [], profile: profiles = [], device: devices = [] }: Options): number {
  if (
    tables.length > 0 &&
    profiles.length > (devices.length > 1 ? 1 : 0) &&
    tables.length !== profiles.length
  ) {
    throw new InputError(
      `There are ${tables.length} of --table and ${profiles.length} of --profile. A table names its own profile: give a table for every target, or for none.`,
    );
  }
  const count = tables.length || (profiles.length > 1 ? profiles.length : Math.max(1, devices.length));
  if (devices.length <= 1 || devices.length === count) return count;
  throw new InputError(
    `There are ${devices.length} of --device and ${count} of ${tables.length > 0 ? '--table' : '--profile'}. Give one --device for all targets, or one for each.`,
  );
}

/**
 * Tables, profiles, devices and budgets of time pair up in their order. A single device or budget holds for every
 * target, and a single profile for every device. An absent provider is refused here, before any work.
 * `given` is what this call named, which for a resumed run is less than its `options`.
 */
export async function targetsOf(
  { run, given }: { run: RunFolder; given: { table?: unknown; profile?: unknown } },
  options: Options,
  subject: Subject,
): Promise<RunTarget[]> {
  const { table: tables = [], profile: profiles = [], device: devices = [], verify = true } = options;
  const times = (options.budget ?? []).map((text) => parseBudget(text)!).filter(({ unit }) => unit === 'ms');
  const count = countTargets(options);
  if (times.length > 1 && times.length !== count) {
    throw new InputError(
      `There are ${times.length} budgets of time and ${count} ${count === 1 ? 'target' : 'targets'}. Give one --budget for all targets, or one for each --table or --profile.`,
    );
  }
  const described = range(count).map((index) => {
    const asked = times.at(index) ?? times.at(0);
    const file = tableOfRun(run, subject, {
      index,
      given: given.table || !run.checkpoint ? tables[index] : undefined,
      isNeeded: !subject.isFinal && asked !== undefined,
    });
    const [named, device] = [profiles, devices].map((list) => list.at(index) ?? list.at(0));
    const profile = profileFor(
      file ? (given.profile ? named : undefined) : (named ?? (isRemote(device) ? 'cpu' : undefined)),
      file,
      options.precision,
    );
    const isRelative = shareOf(asked) !== undefined && tables.length === 0;
    return {
      profile: placed(profile, options, device),
      table: file?.table,
      tablePath: file?.path,
      asked,
      isRelative,
    };
  });
  checkOnePrecision(described);
  const targets: RunTarget[] = [];
  for (const target of described) {
    const isHere = await isAtHand(target.profile, target.table);
    targets.push({ ...target, isAtHand: isHere, isTimed: isHere && verify });
  }
  return targets;
}

/** Gives each target that has a budget the times of the subject, by profiling where it is at hand, and each its original. */
export async function profileTargets(
  targets: RunTarget[],
  subject: Subject,
  onProgress: OnProgress,
): Promise<void> {
  for (const target of targets) {
    const { profile, table, tablePath, asked, isAtHand, isTimed } = target;
    if (subject.original && isAtHand)
      target.original = inPrecision(await subject.original(profile.batch), profile);
    if (!asked) continue;
    const survey = table && subject.survey?.(profile.batch);
    const lack = `${tablePath} has no other widths of ${subject.graph.name}`;
    if (!table)
      target.table = await withTarget(profile, (runtime) => localTable(runtime, subject, onProgress));
    else if (!survey || hasSurveyed(table, survey)) continue;
    else if (isTimed) {
      const message = `${lack}. Measuring up to ${remainingOf(survey, table)} kernels into the run's own copy, which can take minutes. --no-verify goes by the table as it is.`;
      onProgress({ type: 'note', message });
      target.table = await completed(profile, table, { surveys: [survey] }, onProgress);
    } else {
      const message = `${lack}, so their times rest on unrelated kernels. For exact ones, ${profilingAdvice(subject.flags, tablePath!, table)}`;
      onProgress({ type: 'warning', message });
    }
  }
}

export function saveTables(run: RunFolder, targets: Pick<RunTarget, 'table'>[]): void {
  targets.forEach(({ table }, index) => table && writeTable(run.tableFile(index), table));
}

/** Measures those of `wanted` that the target's table lacks, where it has one and is at hand. */
export async function measureMissing(
  target: RunTarget,
  wanted: Kernel[],
  onProgress: OnProgress,
): Promise<void> {
  const { table, profile, isAtHand } = target;
  if (!table || !isAtHand) return;
  const missing = missingKeys(table, wanted);
  const kernels = wanted.filter(({ key }) => missing.includes(key));
  if (kernels.length > 0) target.table = await completed(profile, table, { kernels }, onProgress);
}

/** A result can have kernels of a kind that the table never saw, such as those around a branch that went. */
export async function measureResult(
  target: RunTarget,
  network: Network,
  onProgress: OnProgress,
): Promise<void> {
  const { table, profile, isAtHand, isTimed, isTight, budgetMs } = target;
  if (!table) return;
  const { missing } = predict(table, network);
  const kernels = kernelsOf(network, profile.batch).filter(
    ({ key }) => (isTight && isTimed) || missing.includes(key),
  );
  await measureMissing(target, kernels, onProgress);
  if (isAtHand || budgetMs === undefined || missing.length === 0) return;
  const message = `The result has no predicted time, since the table of ${profile.name} lacks:\n${listSome(missing)}\nIts budget counts as not met. "profile-device --model" on that device adds them.`;
  onProgress({ type: 'warning', message });
}

/** A run's budgets, each with the cost of which a share was taken, and its targets with theirs in milliseconds. */
export interface Budgeted<C extends Meter = Meter> {
  targets: RunTarget[];
  budgets: (Budget<C> & { whole: number })[];
}

/** How a method reckons a time, by a target's table, and a count. `whole` is what a share is of. */
export interface Meters<C extends Meter> {
  time: (target: RunTarget) => { cost: C; whole: number };
  count: (unit: keyof typeof COUNTS) => { cost: C; whole: number };
}

/** The meters of plain networks, where a share is of `base`. */
export function metersOf(base: Network): Meters<Meter> {
  const metered = (cost: Meter): { cost: Meter; whole: number } => ({ cost, whole: cost.exact(base) ?? NaN });
  return {
    time: (target) =>
      metered({
        unit: 'ms',
        exact: (network) => (target.table ? predict(target.table, network).latencyMs : null),
      }),
    count: (unit) => metered({ unit, exact: COUNTS[unit] }),
  };
}

/** Turns `--budget` into amounts: first the times, in the order of their targets, and then the counts. */
export function withBudgets<C extends Meter>(
  given: RunTarget[],
  texts: string[] = [],
  meters: Meters<C>,
  onProgress: OnProgress,
): Budgeted<C> {
  const targets = given.map((target) => ({ ...target }));
  const times = targets.flatMap((target) => {
    const { asked, profile, isTimed } = target;
    if (!asked) return [];
    const { cost, whole } = meters.time(target);
    target.budgetMs = amountOf(asked, whole);
    function measure(network: Network): Promise<number> {
      const model = inPrecision(runnableGraph(network, profile.batch), profile);
      return withTarget(profile, (runtime) =>
        timeForBudget(runtime, { ...target, table: target.table! }, model, onProgress),
      );
    }
    return {
      amount: target.budgetMs,
      cost,
      whole,
      profile: profile.name,
      measure: isTimed ? measure : undefined,
    };
  });
  const counts = texts.flatMap((text) => {
    const asked = parseBudget(text)!;
    if (asked.unit === 'ms') return [];
    const { cost, whole } = meters.count(asked.unit);
    return { amount: amountOf(asked, whole), cost, whole };
  });
  return { targets, budgets: [...times, ...counts] };
}
