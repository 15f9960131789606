/** Where a run gets its latency table: from the user, or from this machine by way of a cache. */
import { existsSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname } from 'node:path';
import type { Graph } from '../graph/ir.js';
import { profilingAdvice } from '../latency/advice.js';
import { allKernelsOf } from '../latency/kernels.js';
import { missingKeys, Predictor } from '../latency/predict.js';
import { extendTable, needsCalibration, type ProfilingJob } from '../latency/profiler.js';
import { cachePath } from '../latency/reuse.js';
import { withStopwatch } from '../latency/stopwatch.js';
import { hasSurveyed, type Survey } from '../latency/surveys.js';
import { atSpeeds, readTable, speedsOf, writeTable, type Table } from '../latency/table.js';
import { isTrusted } from '../latency/calibrate.js';
import type { Device } from '../runtime/device.js';
import { defaultProfile } from '../runtime/fallback.js';
import { physicalCores } from '../runtime/hardware.js';
import type { Precision } from '../onnx/traits.js';
import { atPrecision, loadProfile, runsAlike, type Profile } from '../runtime/profile.js';
import { apart, DRIFT, SMALL } from '../runtime/quiet.js';
import type { Runnable } from '../runtime/runnable.js';
import { nameOfMachine, withTarget, type Placed, type Target } from '../runtime/target.js';
import { InputError, listSome, messageOf } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { formatPercent } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { checkSameInput } from './resume.js';
import type { RunFolder } from './run-folder.js';

interface TableFile {
  path: string;
  table: Table;
}

/** A table of release 0.1 took `threads: all` for every logical CPU, and stays good for this machine at that number. */
function withThreadsOf({ threads }: Device, profile: Profile): Profile {
  const isLogical =
    profile.threads === 'all' && profile.runtime === 'node' && threads === availableParallelism();
  return isLogical && threads > physicalCores() ? { ...profile, threads } : profile;
}

/** The profile that the user named, which must suit their table; else the table's own; else the default. */
export function profileFor(
  name: string | undefined,
  given: { path: string; table: Pick<Table, 'profile' | 'device'> } | undefined,
  precision?: Precision,
): Profile {
  const profile = atPrecision(
    name ? loadProfile(name) : (given?.table.profile ?? defaultProfile()),
    precision === 'float16' ? 'float32' : precision,
  );
  if (!given) return profile;
  if (runsAlike(profile, given.table.profile)) return withThreadsOf(given.table.device, profile);
  const asked = [name && `--profile is ${name}`, precision && `--precision is ${precision}`]
    .filter(Boolean)
    .join(' and ');
  const { name: own } = given.table.profile;
  const measuredWith =
    own === profile.name ? `other settings of ${own}, which it keeps without --profile` : own;
  throw new InputError(
    `${asked}, but ${given.path} was measured with ${measuredWith}. A table holds one profile.`,
  );
}

/** What a run starts from: a space, a trained model or an architecture. */
export interface Subject {
  graph: Graph;
  /** The flags with which `profile-device` measures it. */
  flags: string;
  /** A space's kernels must all be measured. Those of a model may be interpolated. */
  isSpace?: boolean;
  /** Nothing of it is left to decide, so a budget needs no table. */
  isFinal?: boolean;
  /** Its other widths, where channels are cut. */
  survey?: (batch: number) => Survey;
  /** The model to time beside the result, at a target's batch size. */
  original?: (batch: number) => Runnable | Promise<Runnable>;
}

export function readTableFor(
  path: string,
  { graph, flags, isSpace }: Subject,
  table = readTable(path),
): TableFile {
  const predictor = new Predictor(table);
  const missing = missingKeys(table, allKernelsOf(graph, table.profile.batch)).filter(
    (key) => isSpace || !predictor.timeOf(key),
  );
  if (missing.length === 0) return { path, table };
  throw new InputError(
    `The table ${path} lacks ${missing.length} of the kernels of ${graph.name}:\n${listSome(missing, 20)}\n` +
      `To add them, ${profilingAdvice(flags, path, table)}`,
  );
}

/** A table without what a run may have added to its own copy. */
function asGiven(kept: Table, given: Table): Table {
  const kernels = Object.entries(kept.kernels).filter(([key]) => Object.hasOwn(given.kernels, key));
  const calibrations = kept.calibrations.slice(0, given.calibrations.length);
  const { channelBlock, surveyed } = given;
  return { ...kept, kernels: Object.fromEntries(kernels), calibrations, channelBlock, surveyed };
}

/** On resuming, the run's own copy of a target's table; else the table that the user named, if any. */
export function tableOfRun(
  run: RunFolder,
  subject: Subject,
  { index, given, isNeeded }: { index: number; given?: string; isNeeded: boolean },
): TableFile | undefined {
  if (!run.checkpoint) return given ? readTableFor(given, subject) : undefined;
  const path = run.tableFile(index);
  const kept = isNeeded || existsSync(path) ? readTableFor(path, subject) : undefined;
  const named = given && readTable(given);
  if (named) checkSameInput(run.path, '--table', asGiven(named, named), kept && asGiven(kept.table, named));
  return kept;
}

/** Measures what a table of this machine lacks, into a copy. */
export async function completed(
  profile: Placed,
  table: Table,
  job: Pick<ProfilingJob, 'kernels' | 'surveys'>,
  onProgress: OnProgress,
): Promise<Table> {
  const extension = { ...job, graphs: [], table, force: true, keepsSpeed: true, save: () => {} };
  return (await withTarget(profile, (target) => extendTable(target, extension, onProgress))).table;
}

/** This machine's table. */
export async function localTable(
  target: Target,
  { graph: space, survey }: Subject,
  onProgress: OnProgress,
): Promise<Table> {
  const path = cachePath(target);
  const warnings = new Set<string>();
  function attempt<T>(action: () => T): T | undefined {
    try {
      return action();
    } catch (error) {
      const message = `${messageOf(error)} Going on without the cache.`;
      if (!warnings.has(message)) onProgress({ type: 'warning', message });
      warnings.add(message);
      return undefined;
    }
  }
  const save = (table: Table): void =>
    attempt(() => {
      makeFolder(dirname(path));
      writeTable(path, table);
    });

  let table = existsSync(path) ? attempt(() => readTable(path)) : undefined;
  const reuse = table?.calibrations.every(isTrusted) ?? true;
  if (!reuse) {
    onProgress({
      type: 'note',
      message: 'The cached table predicted badly, so the target is profiled again.',
    });
    table = undefined;
  }
  if (table) {
    onProgress({ type: 'note', message: `Using the cached table ${path}` });
    // Not by the table's own speeds, which would hide for ever that the machine has become slower.
    const quiet = await withStopwatch(target, undefined, (stopwatch) => Promise.resolve(stopwatch.quiet));
    if (apart(quiet, speedsOf(table)) > DRIFT) {
      const message = `${nameOfMachine(target)} now takes ${formatPercent(quiet[SMALL] / table.referenceMs)} of the table's times; scaling them to match.`;
      onProgress({ type: 'note', message });
      save((table = atSpeeds(table, quiet)));
    }
  }
  const lacking = (made: Table): string[] => missingKeys(made, allKernelsOf(space, made.profile.batch));
  const surveys = survey ? [survey(target.profile.batch)] : [];
  const isComplete = (made: Table): boolean =>
    lacking(made).length === 0 &&
    !needsCalibration(made, space) &&
    surveys.every((each) => hasSurveyed(made, each));
  if (table && isComplete(table)) return table;
  ({ table } = await extendTable(
    target,
    { graphs: [space], surveys, table, reuse, force: true, save },
    onProgress,
  ));
  if (lacking(table).length === 0) return table;
  throw new Error(
    `${target.profile.name} cannot run these kernels of ${space.name}:\n${listSome(lacking(table))}`,
  );
}
