/** Puts the budgets on a supernet, says where they lie, and refuses those that cannot be reached. */
import { channelsOf } from '../../graph/channels.js';
import type { Graph } from '../../graph/ir.js';
import { warnIfUntrusted } from '../../quality/trust.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { Subject } from '../../run/tables.js';
import { withBudgets, type Budgeted, type Meters } from '../../run/targets.js';
import { uniform } from '../../search/baselines.js';
import { AIMS, checkFeasible, formatAmount, type Price } from '../../search/budget.js';
import {
  costAt,
  countedCost,
  extremeOf,
  fullWidths,
  latencyCost,
  wholeCosts,
  type Cost,
} from '../../search/cost.js';
import { channelGating } from '../../search/gating.js';
import { leastCosts } from '../../search/settle.js';
import { fastWidths, steppedWidths, type Grid } from '../../search/widths.js';
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { Random } from '../../support/random.js';

/** Vector code takes channels in fours, and falls back on far slower code for other widths. */
const USUAL_STEP = 4;

/** Masks start from a refitted member that may cost this much more than the budgets, and learn which of it to cut. */
export const ROOM = 1.2;

export interface SupernetBudgets extends Budgeted<Cost> {
  /** Present where channels are cut. */
  grid?: Grid;
  /** False if everything fits. */
  binds: boolean;
}

function dearest(graph: Graph, cost: Cost): number {
  const costs = wholeCosts(graph, cost);
  return costAt(costs, extremeOf(costs, 'most'));
}

/** `graph` is the part of the subject that is left to decide. */
export function supernetBudgets(
  { subject, graph }: { subject: Subject; graph: Graph },
  profiled: RunTarget[],
  options: { budget?: string[]; widthStep?: number; priceBy?: Price },
  onProgress: OnProgress,
): SupernetBudgets {
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const isCut = subject.survey !== undefined;
  const meters: Meters<Cost> = {
    time({ table, profile }) {
      const [cost, full] = [latencyCost(graph, table!, isCut), fullWidths(graph)];
      if (cost.terms.some((term) => term.at(full) === undefined))
        throw new InputError(
          `The table of ${profile.name} has no kernels near some of ${graph.name}'s. To add them, run on its device: profile-device ${subject.flags}`,
        );
      if (cost.calibration === null && !isCut)
        warn(`The table is not calibrated for this space. "profile-device ${subject.flags}" adds that.`);
      warnIfUntrusted(table!, [cost.calibration ?? null], onProgress);
      return { cost, whole: dearest(subject.graph, latencyCost(subject.graph, table!, false)) };
    },
    count: (unit) => ({
      cost: countedCost(graph, unit),
      whole: dearest(subject.graph, countedCost(subject.graph, unit)),
    }),
  };
  const { targets, budgets } = withBudgets(profiled, options.budget, meters, onProgress);
  const times = budgets.filter(({ cost }) => cost.unit === 'ms');
  if (options.priceBy === 'macs') for (const budget of times) budget.proxy = countedCost(graph, 'macs');

  function gridOf(): Grid {
    // A table that only reports may know nothing of other widths.
    const known =
      times.length > 0
        ? times.map(({ cost }) => cost)
        : targets
            .flatMap(({ table }) => (table ? latencyCost(graph, table, true) : []))
            .filter((cost) => cost.calibration);
    const isStepped = options.widthStep !== undefined || known.length === 0;
    return isStepped ? steppedWidths(graph, options.widthStep ?? USUAL_STEP) : fastWidths(graph, known);
  }
  const grid = isCut ? gridOf() : undefined;
  const level = new Float32Array(channelsOf(graph).count);
  const scores = uniform.scores(channelGating(graph), level, new Random('unused'));
  const least = leastCosts({ space: graph, budgets, channels: grid && { grid, scores } });
  const binding = budgets.map(({ cost, amount: budget, whole, profile }, index) => {
    const { unit } = cost;
    const [low, high] = [least[index], dearest(graph, cost)];
    if (low === 0 && unit === 'ms')
      throw new InputError('By this table an architecture takes no time at all. Profile the device again.');
    const of = subject.isSpace ? `the ${unit === 'ms' ? 'slowest' : 'largest'} architecture` : 'the model';
    const advice = isCut && unit === 'ms' && cost.calibration === null;
    checkFeasible(
      budget,
      unit,
      { least: low, whole, of },
      advice
        ? `Raise --budget, or add narrower kernels to the table: profile-device ${subject.flags}`
        : undefined,
    );
    const span = `${formatAmount(low, unit)} to ${formatAmount(high, unit)}${profile ? ` on ${profile}` : ''}`;
    onProgress({
      type: 'note',
      message: `${graph.name} ranges from ${span}; the budget is ${formatAmount(budget, unit)}.`,
    });
    if (low > AIMS[unit].high * budget)
      warn('Even the fastest architecture leaves little headroom, and may measure over the budget.');
    return AIMS[unit].high * budget < high;
  });
  const binds = binding.includes(true);
  if (!binds && budgets.length > 0)
    warn('Every architecture fits the budget, so it will not steer the search.');
  return { targets, budgets, grid, binds };
}
