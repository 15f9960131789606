/** Gathers a sweep's runs and times into its results, and writes them. */
import { basename, join, resolve } from 'node:path';
import { writeRows } from '../commands/table.js';
import { nameOfData } from '../fleet/training/worker-data.js';
import { kebabCase } from '../options/options.js';
import { sweepPage } from '../report/sweep-page.js';
import {
  finishedRuns,
  latencyOf,
  rivalsOn,
  SWEEP_FILES,
  SWEEP_FORMAT,
  type Sweep,
  type SweepRun,
} from '../report/sweep.js';
import { readRun } from '../run/stored-run.js';
import { DISTURBED } from '../runtime/quiet.js';
import { stamp } from '../support/formats.js';
import { formatPercent } from '../support/numbers.js';
import { writeAtomic, writeJson } from '../support/write.js';
import { gainsOn, groupsOf, paretoFront, pointsOf, qualityOf, scoreOf } from './analysis.js';
import { allowancesOf, driftOf, verdictOf } from './budgets.js';
import type { SweepFolder } from './folder.js';
import { budgetText, type Cell } from './grid.js';
import type { Plan } from './plan.js';
import type { Target } from './targets.js';
import { UNTIMED, type Timed } from './timing.js';

const RUN_COLUMNS = ['run', 'madeFor', 'budget', 'strategy', 'seed', 'status'];
const MODEL_COLUMNS = ['score', 'validation', 'test', 'params', 'macs', 'budgetMs', 'met'];
const TARGET_COLUMNS = ['timedOn', 'latencyMs', 'latency', 'onFront'];

/** A row for each model on each target, and one for each run that failed. */
export function writeSweepCsv(file: string, sweep: Sweep): void {
  const finished = new Map(finishedRuns(sweep).map((run) => [run.name, run]));
  const rows = sweep.runs.flatMap(({ name, target, budget, strategy, seed, status, error }) => {
    const [start, run] = [[name, target, budget ?? '', strategy, seed, status], finished.get(name)];
    if (!run) return [[...start, ...[...MODEL_COLUMNS, ...TARGET_COLUMNS].map(() => ''), error]];
    const { validation, test, params, macs, budgetMs, met } = run.model;
    const figures = [
      sweep.score.check ? `${sweep.score.check.metric}Lost` : sweep.score.name,
      validation ?? '',
      test ?? '',
      params,
      macs,
      budgetMs ?? '',
      String(met),
    ];
    return sweep.targets.map(({ name: timedOn, latency, front }) => {
      const ms = latencyOf(run, timedOn);
      return [
        ...start,
        ...figures,
        timedOn,
        ms ?? '',
        (ms !== null && latency) || '',
        String(front.includes(name)),
        '',
      ];
    });
  });
  writeRows(file, [[...RUN_COLUMNS, ...MODEL_COLUMNS, ...TARGET_COLUMNS, 'error'], ...rows]);
}

export type SweepFiles = Record<'results' | 'csv' | 'report', string>;

function placeOf({ name, target, budget, strategy, seed }: Cell): Omit<SweepRun, 'status'> {
  return { name, target: target.name, budget: budgetText({ budget }), strategy, seed };
}

/** The grid, with nothing found yet. */
export function outline(plan: Plan, statusOf: SweepFolder['statusOf']): Sweep {
  const { data } = plan.shared;
  const shared = { ...plan.shared, ...(data && { data: nameOfData(data) }) };
  return {
    name: basename(resolve(plan.out)),
    command: plan.command,
    options: Object.fromEntries(Object.entries(shared).map(([key, value]) => [kebabCase(key), value])),
    score: scoreOf([]),
    runs: plan.cells.map((cell) => ({ ...placeOf(cell), ...statusOf(cell) })),
    targets: [],
    groups: [],
  };
}

/** Each run timed its own model too, which shows a disturbance that lasted through all the final rounds. */
function driftWarnings(ratio: number): string[] {
  if (Math.max(ratio, 1 / ratio) <= DISTURBED) return [];
  return [
    `Its own models took ${formatPercent(ratio)} of the times in their runs, so the device's speed has changed. --retime times them again.`,
  ];
}

export function resultsOf(plan: Plan, folder: SweepFolder, times: Map<Target, Timed>): Sweep {
  const sweep = outline(plan, (cell) => folder.statusOf(cell));
  const timed = (target: Target): Timed => times.get(target) ?? UNTIMED;
  const finished = plan.cells
    .filter((_, index) => sweep.runs[index].status === 'finished')
    .map((cell) => ({ cell, result: readRun(folder.runFolder(cell)).result }));
  const madeFor = (target: Target): typeof finished => finished.filter(({ cell }) => cell.target === target);
  const score = scoreOf(finished.map(({ result }) => result));
  const runs = sweep.runs.map((run): SweepRun => {
    const own = finished.find(({ cell }) => cell.name === run.name);
    if (!own) return run;
    const { params, macs, qualityCheck } = own.result;
    const model = {
      ...qualityOf(own.result, score),
      ...{ params, macs, ...verdictOf(own, timed(own.cell.target)) },
      ...(qualityCheck && { qualityCheck }),
      latencyMs: Object.fromEntries(
        plan.targets.map((target) => [target.name, timed(target).latencyMs[run.name] ?? null]),
      ),
    };
    return { ...run, model };
  });
  const bare = plan.targets.map((target) => {
    const { name, profile, device = null } = target;
    const { latency, softwareAdapter, errors, warnings } = timed(target);
    return {
      ...{
        name,
        profile: profile.name,
        precision: profile.precision,
        device,
        latency,
        softwareAdapter,
        errors,
      },
      warnings: [...warnings, ...driftWarnings(driftOf(madeFor(target), timed(target)))],
    };
  });
  const targets = bare.map((target, index) => {
    const limits = allowancesOf(madeFor(plan.targets[index]), timed(plan.targets[index]));
    const points = pointsOf(rivalsOn({ runs, targets: bare }, target), target.name, score);
    const front = paretoFront(points).map(({ run }) => run.name);
    return { ...target, front, gains: gainsOn(target.name, points, limits, score) };
  });
  return { ...sweep, score, runs, targets, groups: groupsOf(finishedRuns({ runs })) };
}

export function writeResults(out: string, sweep: Sweep): SweepFiles {
  const [results, csv, report] = [SWEEP_FILES.results, SWEEP_FILES.csv, SWEEP_FILES.report].map((name) =>
    join(out, name),
  );
  writeJson(results, stamp(SWEEP_FORMAT, sweep));
  writeSweepCsv(csv, sweep);
  writeAtomic(report, sweepPage(sweep));
  return { results, csv, report };
}
