/** Gathers a sweep's runs and times into its results, and writes them. */
import { basename, join, resolve } from 'node:path';
import { kebabCase } from '../pipeline/options.js';
import { readRun } from '../pipeline/stored-run.js';
import { sweepPage } from '../report/sweep-page.js';
import {
  finishedRuns,
  rivalsOn,
  SWEEP_FILES,
  SWEEP_FORMAT,
  type Sweep,
  type SweepRun,
} from '../report/sweep.js';
import { DISTURBED } from '../runtime/rounds.js';
import { stamp } from '../support/formats.js';
import { formatPercent, median } from '../support/numbers.js';
import { writeAtomic, writeJson } from '../support/write.js';
import { gainsOn, groupsOf, paretoFront, pointsOf, qualityOf, scoreOf } from './analysis.js';
import { writeSweepCsv } from './csv.js';
import type { SweepFolder } from './folder.js';
import type { Cell } from './grid.js';
import type { Plan } from './plan.js';
import type { Target } from './targets.js';
import { UNTIMED, type Timed } from './timing.js';

export type SweepFiles = Record<'results' | 'csv' | 'report', string>;

function placeOf({ name, target, budget, strategy, seed }: Cell): Omit<SweepRun, 'status'> {
  return { name, target: target.name, budget: budget?.join(' + ') ?? null, strategy, seed };
}

/** The grid, with nothing found yet. */
export function outline(plan: Plan, statusOf: SweepFolder['statusOf']): Sweep {
  return {
    name: basename(resolve(plan.out)),
    command: plan.command,
    options: Object.fromEntries(Object.entries(plan.shared).map(([key, value]) => [kebabCase(key), value])),
    score: scoreOf([]),
    runs: plan.cells.map((cell) => ({ ...placeOf(cell), ...statusOf(cell) })),
    targets: [],
    groups: [],
  };
}

/** Each run timed its own model too, which shows a disturbance that lasted through all the final rounds. */
function driftWarnings(ratios: number[]): string[] {
  const ratio = ratios.length > 0 ? median(ratios) : 1;
  if (Math.max(ratio, 1 / ratio) <= DISTURBED) return [];
  return [
    `Its own models took ${formatPercent(ratio)} of the times in their runs, so the device's speed has changed. --retime times them again.`,
  ];
}

export function resultsOf(plan: Plan, folder: SweepFolder, times: Map<Target, Timed>): Sweep {
  const sweep = outline(plan, (cell) => folder.statusOf(cell));
  const timed = (target: Target): Timed => times.get(target) ?? UNTIMED;
  const results = plan.cells.map((cell, index) =>
    sweep.runs[index].status === 'finished' ? readRun(folder.runFolder(cell)).result : undefined,
  );
  const score = scoreOf(results.flatMap((result) => result?.metrics ?? []));
  const runs = sweep.runs.map((run, index): SweepRun => {
    if (!results[index]) return run;
    const { metrics, params, macs, targets, limits } = results[index];
    const model = {
      ...qualityOf(metrics, score.name),
      ...{ params, macs, budgetMs: targets[0].budgetMs },
      met: [...targets, ...limits].every(({ met }) => met),
      latencyMs: Object.fromEntries(
        plan.targets.map((target) => [target.name, timed(target).latencyMs[run.name] ?? null]),
      ),
    };
    return { ...run, model };
  });
  const bare = plan.targets.map((target) => {
    const { name, profile, device = null } = target;
    const { latency, latencyMs, softwareAdapter, errors, warnings } = timed(target);
    const ratios = runs.flatMap((run, index) => {
      const [before, now] = [results[index]?.targets[0].measuredMs, latencyMs[run.name]];
      return run.target === name && latency === 'measured' && before && now ? now / before : [];
    });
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
      warnings: [...warnings, ...driftWarnings(ratios)],
    };
  });
  const targets = bare.map((target) => {
    const points = pointsOf(rivalsOn({ runs, targets: bare }, target), target.name, score);
    const front = paretoFront(points).map(({ run }) => run.name);
    return { ...target, front, gains: gainsOn(target.name, points, score) };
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
