/** Carries the budgets of a target's runs over to its final timing. */
import type { RunResult } from '../report/result.js';
import { grouped, median } from '../support/numbers.js';
import type { Allowance } from './analysis.js';
import { budgetText, shareOfTime, type Cell } from './grid.js';
import type { Timed } from './timing.js';

export interface Finished {
  cell: Pick<Cell, 'name' | 'budget'>;
  result: Pick<RunResult, 'targets' | 'limits'>;
}

function measuredMs({ cell }: Finished, { latency, latencyMs }: Timed): number | undefined {
  return latency === 'measured' ? latencyMs[cell.name] : undefined;
}

/** A pruning's share is of the original's time in the same rounds. */
function shareMs({ cell }: Finished, { originalMs }: Timed): number | undefined {
  const share = shareOfTime(cell);
  return share && originalMs && share * originalMs;
}

/** The final times over those that the runs measured themselves. */
export function driftOf(runs: Finished[], timed: Timed): number {
  const ratios = runs.flatMap((run) => {
    const [before, now] = [run.result.targets[0].measuredMs, measuredMs(run, timed)];
    return before && now ? now / before : [];
  });
  return ratios.length > 0 ? median(ratios) : 1;
}

/** The run's own verdict, unless that rests on a prediction and the model has now been measured. */
export function verdictOf(run: Finished, timed: Timed): { budgetMs: number | null; met: boolean } {
  const [{ targets, limits }, ms] = [run.result, measuredMs(run, timed)];
  const [own, fits] = [targets[0], limits.every(({ met }) => met)];
  if (own.budgetMs === null || own.measuredMs !== null || ms === undefined)
    return { budgetMs: own.budgetMs, met: fits && own.met };
  const budgetMs = shareMs(run, timed) ?? own.budgetMs;
  return { budgetMs, met: fits && ms <= budgetMs };
}

/** One for each budget of time. Where strategies search different spaces, a share is the median of theirs. */
export function allowancesOf(all: Finished[], timed: Timed): Allowance[] {
  const drift = driftOf(all, timed);
  const limited = all.filter(({ result }) => result.targets[0].budgetMs !== null);
  return [...grouped(limited, ({ cell }) => budgetText(cell) ?? 'default')].map(([budget, runs]) => {
    const share = shareMs(runs[0], timed);
    const budgetMs = share ?? median(runs.map(({ result }) => result.targets[0].budgetMs!));
    const counts = (['params', 'macs'] as const).flatMap((unit) => {
      const amounts = runs
        .map(({ result }) =>
          Math.min(...result.limits.flatMap((each) => (each.unit === unit ? each.budget : []))),
        )
        .filter(Number.isFinite);
      return amounts.length > 0 ? { unit, budget: median(amounts) } : [];
    });
    return { budget, budgetMs, limitMs: share ?? drift * budgetMs, counts };
  });
}
