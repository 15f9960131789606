/** What the finished runs of a sweep say together: fronts, gains and the spread over seeds. */
import type { RunResult } from '../report/result.js';
import { QUALITY_NAMES, signOf } from '../report/scores.js';
import {
  latencyOf,
  type FinishedRun,
  type Gain,
  type Group,
  type Spread,
  type Sweep,
} from '../report/sweep.js';
import { grouped, mean, roundTo, sum } from '../support/numbers.js';

type Result = Pick<RunResult, 'metrics' | 'qualityCheck'>;
type Score = Sweep['score'];

/** The figure of a run's check against its original, also where another metric decided its verdict. */
function figureOf({ qualityCheck: check }: Result, metric: string): number | undefined {
  if (check?.against !== 'original') return undefined;
  return check.metric === metric ? check.after : check.also?.[metric];
}

export function qualityOf(
  result: Result,
  { name, check }: Score,
): Record<'validation' | 'test', number | null> {
  const { metrics } = result;
  if (check) {
    const figure = result.qualityCheck?.fault ? undefined : figureOf(result, check.metric);
    return { validation: null, test: figure === undefined ? null : roundTo(check.before - figure, 6) };
  }
  if (name === 'accuracy') return { validation: metrics.validationAccuracy, test: metrics.testAccuracy };
  if (name !== 'outputError')
    return { validation: metrics.validation?.[name] ?? null, test: metrics.test?.[name] ?? null };
  const errors = metrics.outputErrors?.map(({ relativeError }) => relativeError);
  return { validation: null, test: errors?.length ? Math.max(...errors) : null };
}

/** The metric of the best run's check, since a ruined one may have been caught by a cruder metric. */
function sharedCheck(all: Result[]): Score['check'] {
  const sound = all.filter(({ qualityCheck }) => !qualityCheck?.fault);
  const check = sound
    .flatMap(({ qualityCheck }) => qualityCheck ?? [])
    .sort((a, b) => Number(a.verdict === 'ruined') - Number(b.verdict === 'ruined'))
    .find(({ metric }) => sound.every((result) => figureOf(result, metric) !== undefined));
  return check && { metric: check.metric, before: check.before };
}

/** The headline score of the task, among those that every run has. Without one, it is what their checks found lost. */
export function scoreOf(all: Result[]): Score {
  if (all.length === 0) return { name: 'accuracy', chosenOn: 'validation' };
  const name = QUALITY_NAMES.find((each) =>
    all.every((result) => qualityOf(result, { name: each, chosenOn: 'validation' }).validation !== null),
  );
  if (name) return { name, chosenOn: 'validation' };
  const check = sharedCheck(all);
  return { name: 'outputError', chosenOn: 'test', ...(check && { check }) };
}

export interface Point {
  run: FinishedRun;
  ms: number;
  /** More is better. */
  quality: number;
}

export function pointsOf(runs: FinishedRun[], target: string, { name, chosenOn }: Score): Point[] {
  return runs.flatMap((run) => {
    const [ms, value] = [latencyOf(run, target), run.model[chosenOn]];
    return ms === null || value === null ? [] : { run, ms, quality: signOf(name) * value };
  });
}

/** The points that no other beats in one respect and equals in the other, fastest first. */
export function paretoFront<P extends Pick<Point, 'ms' | 'quality'>>(points: P[]): P[] {
  const front: P[] = [];
  for (const point of points.toSorted((a, b) => a.ms - b.ms || b.quality - a.quality)) {
    const last = front.at(-1);
    if (!last || point.quality > last.quality || (point.quality === last.quality && point.ms === last.ms))
      front.push(point);
  }
  return front;
}

/** What one budget allows on a target, in its final timing. */
export type Allowance = Pick<Gain, 'budget' | 'budgetMs' | 'limitMs' | 'counts'>;

/** Both sides face the same limits, which no model's own time moves. */
export function gainsOn(target: string, points: Point[], limits: Allowance[], score: Score): Gain[] {
  if (points.every(({ run }) => run.target === target)) return [];
  const gains = limits.map((limit): Gain => {
    const small = points.filter(({ run }) =>
      limit.counts.every(({ unit, budget }) => run.model[unit] <= budget),
    );
    const [ownFront, otherFront] = [true, false].map((isOwn) =>
      paretoFront(small.filter(({ run }) => (run.target === target) === isOwn)),
    );
    const [best, rival] = [ownFront, otherFront].map((front) =>
      front.findLast(({ ms }) => ms <= limit.limitMs),
    );
    const [ours, theirs] = [best, rival].map((point) => point?.run.model.test ?? null);
    return {
      ...limit,
      own: best?.run.name ?? null,
      other: rival?.run.name ?? null,
      testGain: ours === null || theirs === null ? null : signOf(score.name) * (ours - theirs),
      match: (best && otherFront.find(({ quality }) => quality >= best.quality))?.run.name ?? null,
    };
  });
  return gains.sort((a, b) => a.budgetMs - b.budgetMs);
}

function spreadOf(figures: (number | null)[]): Spread {
  const values = figures.filter((value) => value !== null);
  if (values.length === 0) return null;
  const centre = mean(values);
  const squares = sum(values.map((value) => (value - centre) ** 2));
  return { mean: centre, sd: values.length > 1 ? Math.sqrt(squares / (values.length - 1)) : null };
}

export function groupsOf(finished: FinishedRun[]): Group[] {
  const groups = grouped(finished, ({ target, budget, strategy }) =>
    JSON.stringify([target, budget, strategy]),
  );
  return [...groups.values()].map((runs) => {
    const [{ target, budget, strategy }] = runs;
    return {
      target,
      budget,
      strategy,
      seeds: runs.map(({ seed }) => seed),
      validation: spreadOf(runs.map(({ model }) => model.validation)),
      test: spreadOf(runs.map(({ model }) => model.test)),
      latencyMs: spreadOf(runs.map((run) => latencyOf(run, target))),
    };
  });
}
