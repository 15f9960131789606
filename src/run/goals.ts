/** Pairs a run's budgets with its targets, and gets each target its table. */
import type { Kernel } from '../latency/kernels.js';
import { missingKeys } from '../latency/predict.js';
import { hasSurveyed } from '../latency/surveys.js';
import { writeTable } from '../latency/table.js';
import type { Profile } from '../runtime/profile.js';
import { withTarget, type Placed } from '../runtime/target.js';
import { parseBudget, type Budget } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { isAtHand } from '../quality/reach.js';
import type { RunFolder } from './run-folder.js';
import { isRemote, placed, type FleetOptions } from '../options/sites.js';
import { completed, localTable, profileFor, tableOfRun, type Subject, type TableFile } from './tables.js';
import type { Goal } from '../quality/verdict.js';

export interface Goals {
  targets: Goal[];
  counts: { unit: 'macs' | 'params'; budget: number }[];
  /** Whether to time the result on the targets that are here. */
  verify: boolean;
}

/** A target as the options describe it. */
export interface Wish {
  profile: Placed;
  tableFile?: TableFile;
  budget?: Budget;
  /** The user named its table, so a share of it is a fixed time. */
  isPinned: boolean;
}

interface Options extends FleetOptions {
  device?: string[];
  table?: string[];
  profile?: string[];
  precision?: Profile['precision'];
  budget?: string[];
}

function checkOnePrecision([{ profile: first }, ...others]: Wish[]): void {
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
 * target, and a single profile for every device.
 * `given` is what this call named, which for a resumed run is less than its `options`.
 */
export function wishesOf(
  run: RunFolder,
  subject: Subject,
  options: Options,
  given: { table?: unknown; profile?: unknown },
  needsTables: boolean,
): { wishes: Wish[]; counts: Budget[] } {
  const { table: tables = [], profile: profiles = [], device: devices = [] } = options;
  const budgets = (options.budget ?? []).map((text) => parseBudget(text)!);
  const times = budgets.filter(({ unit }) => unit === 'ms');
  const count = countTargets(options);
  if (times.length > 1 && times.length !== count) {
    throw new InputError(
      `There are ${times.length} budgets of time and ${count} ${count === 1 ? 'target' : 'targets'}. Give one --budget for all targets, or one for each --table or --profile.`,
    );
  }
  const wishes = range(count).map((index) => {
    const budget = times.at(index) ?? times.at(0);
    const tableFile = tableOfRun(run, subject, {
      index,
      given: given.table || !run.checkpoint ? tables[index] : undefined,
      isNeeded: needsTables && budget !== undefined,
    });
    const [named, device] = [profiles, devices].map((list) => list.at(index) ?? list.at(0));
    const profile = profileFor(
      tableFile ? (given.profile ? named : undefined) : (named ?? (isRemote(device) ? 'cpu' : undefined)),
      tableFile,
      options.precision,
    );
    return { profile: placed(profile, options, device), tableFile, budget, isPinned: tables.length > 0 };
  });
  checkOnePrecision(wishes);
  return { wishes, counts: budgets.filter(({ unit }) => unit !== 'ms') };
}

/** Finds which targets are here, so that an absent provider is known before any work. */
export async function reach(wishes: Wish[]): Promise<Goal[]> {
  const goals: Goal[] = [];
  for (const { profile, tableFile } of wishes) {
    const table = tableFile?.table;
    goals.push({ profile, table, isAtHand: await isAtHand(profile, table) });
  }
  return goals;
}

/** The same, and profiles what is missing on this machine for the targets that have a budget. */
export async function withTables(wishes: Wish[], subject: Subject, onProgress: OnProgress): Promise<Goal[]> {
  const goals = await reach(wishes);
  for (const [index, goal] of goals.entries()) {
    const [{ profile, table }, { budget, tableFile }] = [goal, wishes[index]];
    if (!budget) continue;
    const survey = table && subject.survey?.(profile.batch);
    if (!table) goal.table = await withTarget(profile, (target) => localTable(target, subject, onProgress));
    else if (!survey || hasSurveyed(table, survey)) continue;
    else if (goal.isAtHand) {
      const message = `${tableFile!.path} has no other widths of ${subject.graph.name}. Measuring them into the run's own copy.`;
      onProgress({ type: 'note', message });
      goal.table = await withTarget(profile, (target) =>
        completed(target, table, { surveys: [survey] }, onProgress),
      );
    } else {
      const message =
        `${tableFile!.path} has no other widths of ${subject.graph.name}, so their times rest on unrelated kernels. ` +
        `For exact ones, run on its device: profile-device ${subject.flags} --out ${tableFile!.path}`;
      onProgress({ type: 'warning', message });
    }
  }
  return goals;
}

export function saveTables(run: RunFolder, targets: Pick<Goal, 'table'>[]): void {
  targets.forEach(({ table }, index) => table && writeTable(run.tableFile(index), table));
}

/** Measures those of `wanted` that the goal's table lacks. The goal must have a table. */
export async function measureMissing(goal: Goal, wanted: Kernel[], onProgress: OnProgress): Promise<void> {
  const [table, profile] = [goal.table!, goal.profile];
  const missing = missingKeys(table, wanted);
  const kernels = wanted.filter(({ key }) => missing.includes(key));
  if (kernels.length > 0)
    goal.table = await withTarget(profile, (target) => completed(target, table, { kernels }, onProgress));
}
