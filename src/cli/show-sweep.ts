/** A sweep as text for people. */
import { summariseQuality, worstOf, type QualityCheck } from '../quality/grade.js';
import {
  gainText,
  harmOf,
  limitText,
  runTitle,
  scoreNoun,
  scoreText,
  standingText,
  targetTitle,
} from '../report/sweep-words.js';
import { finishedRuns, latencyOf, runNamed, type SweepTarget } from '../report/sweep.js';
import { counted } from '../report/words.js';
import { formatMs } from '../support/numbers.js';
import type { SweepResult } from '../sweep/sweep.js';
import { columns } from './show.js';

function indented(rows: string[][]): string {
  return columns(rows.map(([first, ...rest]) => [`  ${first}`, ...rest]));
}

function showTarget(sweep: SweepResult, target: SweepTarget): string {
  const { name, front, gains, errors, warnings } = target;
  const models = front.map((each) => runNamed(sweep, each));
  const rows = models.map((run) => [
    run.name,
    formatMs(latencyOf(run, name)!),
    ...[run.model.validation, run.model.test].map((value) => scoreText(sweep, value)),
  ]);
  const comparisons = gains.map((gain) => [
    `${gain.budget} (${limitText(gain)})`,
    ...[gain.own, gain.other].map((each) => standingText(sweep, each, name)),
    gainText(sweep, gain),
  ]);
  return [
    `Front on ${targetTitle(target)}, by ${sweep.score.chosenOn} ${scoreNoun(sweep)}:`,
    rows.length > 0 && indented([['run', 'latency', 'validation', 'test'], ...rows]),
    ...[...errors, ...warnings].map((message) => `  ${message}`),
    gains.length > 0 && `What specialising gained, in test ${scoreNoun(sweep)}:`,
    gains.length > 0 &&
      indented([['budget', 'best of its own', 'best of the others', 'its own is'], ...comparisons]),
  ]
    .filter(Boolean)
    .join('\n');
}

export function showSweep(sweep: SweepResult): string {
  const { runs, targets, out, files } = sweep;
  const finished = runs.filter(({ status }) => status === 'finished');
  const count = `${finished.length} of ${counted(runs.length, 'run')} in ${out} ${finished.length === 1 ? 'is' : 'are'} finished.`;
  if (!files)
    return `${columns([['run', 'status'], ...runs.map(({ name, status }) => [name, status])])}\n\n${count}`;
  const failures = runs.flatMap((run) =>
    run.error === undefined ? [] : `${runTitle(run)} failed: ${run.error}`,
  );
  const missed = finishedRuns(sweep).flatMap((run) =>
    run.model.met ? [] : `${runTitle(run)} missed its budget.`,
  );
  const harmed = finishedRuns(sweep).flatMap((run) =>
    harmOf(run) ? `${runTitle(run)}: quality is ${summariseQuality(run.model.qualityCheck!)}` : [],
  );
  return [
    ...(finished.length > 0 ? targets.map((target) => showTarget(sweep, target)) : []),
    [...failures, ...missed, ...harmed].join('\n'),
    `${count} Every model's time on every target is in ${files.report}, ${files.csv} and ${files.results}.`,
  ]
    .filter(Boolean)
    .join('\n\n');
}

export function sweepHasFailures({ runs, targets, files }: SweepResult): boolean {
  return (
    files !== undefined &&
    (runs.some(({ status }) => status === 'failed') || targets.some(({ errors }) => errors.length > 0))
  );
}

export function worstQualityOf(sweep: SweepResult): QualityCheck | undefined {
  const checks = finishedRuns(sweep).flatMap(({ model }) => model.qualityCheck ?? []);
  return checks.length > 0 ? worstOf(checks) : undefined;
}

export function sweepMissedBudget(sweep: SweepResult): boolean {
  return finishedRuns(sweep).some(({ model }) => !model.met);
}
