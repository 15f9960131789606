/** Where a run gets its latency table: from the user, or from this machine by way of a cache. */
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Graph } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { allKernelsOf } from '../latency/kernels.js';
import { missingKeys } from '../latency/predict.js';
import { needsCalibration } from '../latency/profiler.js';
import { atSpeed, readTable, writeTable, type Table } from '../latency/table.js';
import { timeWhenQuiet, USUAL_DRIFT } from '../latency/verify.js';
import { loadProfile, runsAlike, type Profile } from '../runtime/profile.js';
import { DISTURBED } from '../runtime/rounds.js';
import type { Target } from '../runtime/target.js';
import { InputError, listSome, messageOf } from '../support/errors.js';
import { makeFolder } from '../support/files.js';
import { formatPercent } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { cachePath, extendAtUsualSpeed } from './cache.js';
import { checkSameInput } from './resume.js';
import { isTrusted } from './trust.js';
import type { RunFolder } from './run-folder.js';

export interface TableFile {
  path: string;
  table: Table;
}

/** The profile that the user named, which must suit their table; else the table's own; else `cpu`. */
export function profileFor(
  name: string | undefined,
  given: { path: string; table: Pick<Table, 'profile'> } | undefined,
): Profile {
  if (!name) return given?.table.profile ?? loadProfile('cpu');
  const profile = loadProfile(name);
  if (!given || runsAlike(profile, given.table.profile)) return profile;
  throw new InputError(
    `--profile is ${name}, but ${given.path} was measured with ${given.table.profile.name}. A table holds one profile.`,
  );
}

/** Reads a table that must hold every kernel of `graph`. */
function readTableFor(path: string, graph: Graph): TableFile {
  const table = readTable(path);
  const missing = missingKeys(table, allKernelsOf(graph, table.profile.batch));
  if (missing.length === 0) return { path, table };
  const problem = `--input ${formatShape(graph.inputs[0].shape.slice(1))} --classes ${inferShapes(graph)(graph.outputs[0])[1]}`;
  const subject = graph.decisions.length > 0 ? `--space ${graph.name} ${problem}` : '--model MODEL';
  throw new InputError(
    `The table ${path} lacks ${missing.length} of the kernels of ${graph.name}:\n${listSome(missing, 20)}\n` +
      `To add them, run on its device: profile-device ${subject} --out ${path}`,
  );
}

/** On resuming, the run's own copy, which a search always has; else the table that the user named, if any. */
export function tableOfRun(run: RunFolder, graph: Graph, given: string | undefined): TableFile | undefined {
  if (!run.checkpoint) return given ? readTableFor(given, graph) : undefined;
  const kept =
    graph.decisions.length > 0 || existsSync(run.file('table'))
      ? readTableFor(run.file('table'), graph)
      : undefined;
  if (given) checkSameInput(run.path, '--table', readTable(given), kept?.table);
  return kept;
}

/** This machine's table for a space. */
export async function localTable(target: Target, space: Graph, onProgress: OnProgress): Promise<Table> {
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
  if (table && !table.calibrations.every(isTrusted)) {
    onProgress({
      type: 'note',
      message: 'The cached table predicted badly, so this machine is profiled again.',
    });
    table = undefined;
  }
  if (table) {
    onProgress({ type: 'note', message: `Using the cached table ${path}` });
    const { slowness } = await timeWhenQuiet(target, table, [], DISTURBED, onProgress);
    if (Math.abs(slowness - 1) > USUAL_DRIFT) {
      const message = `This machine now takes ${formatPercent(slowness)} of the table's times; scaling them to match.`;
      onProgress({ type: 'note', message });
      save((table = atSpeed(table, slowness * table.referenceMs)));
    }
  }
  const lacking = (made: Table): string[] => missingKeys(made, allKernelsOf(space, made.profile.batch));
  if (table && lacking(table).length === 0 && !needsCalibration(table, space)) return table;
  ({ table } = await extendAtUsualSpeed(target, { graphs: [space], table, force: true, save }, onProgress));
  if (lacking(table).length === 0) return table;
  throw new Error(
    `${target.profile.name} cannot run these kernels of ${space.name}:\n${listSome(lacking(table))}`,
  );
}
