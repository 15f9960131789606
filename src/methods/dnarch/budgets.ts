/** Budgets on a space of extents, where a share is one of the base network, and how sizes are settled within them. */
import { countsOf, type Sizes } from '../../graph/extents.js';
import type { Network } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import { kernelsOf } from '../../latency/kernels.js';
import { predict, Predictor } from '../../latency/predict.js';
import { workOf } from '../../latency/probe.js';
import type { Table } from '../../latency/table.js';
import { spelled } from '../../onnx/spelled.js';
import { warnIfUntrusted } from '../../quality/trust.js';
import type { RunTarget } from '../../quality/verdict.js';
import { withBudgets, type Budgeted, type Meters } from '../../run/targets.js';
import {
  checkFeasible,
  COUNTS,
  formatAmount,
  settleByClock,
  type Budget,
  type Meter,
  type Unit,
} from '../../search/budget.js';
import { SizeCost } from './size-cost.js';
import { extremeSizes, LEAST_LOAD, repairSizes } from './size-repair.js';
import { sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';

/** The share of its budget that is a search's target. A time keeps a little room for the machine's drift. */
const TARGETS: Record<Unit, number> = { ms: 0.975, macs: 1, params: 1 };
/** The shares of a budget between which a measured time ends the repair. */
const MEASURED = { low: 0.95, high: 0.98 };

/** It has an answer for every network. */
export interface SizeMeter extends Meter {
  exact(network: Network): number;
}
export type SizeBudgets = Budgeted<SizeMeter>['budgets'];

/** Where the table is silent, a kernel is taken to work at the pace of the base network. Only the search sees that. */
function latencyOf(table: Table, base: Network): SizeMeter['exact'] {
  const [predictor, { batch }] = [new Predictor(table), table.profile];
  const pace = predictor.predict(base).latencyMs! / sum(kernelsOf(base, batch).map(workOf));
  return (network) => {
    const lowered = spelled(network, batch);
    const { latencyMs, overheadMs, kernels, missing } = predictor.predict(lowered);
    if (latencyMs !== null) return latencyMs;
    const guessed = kernelsOf(lowered).filter(({ key }) => missing.includes(key));
    return overheadMs + sum(kernels.map((kernel) => kernel.latencyMs)) + pace * sum(guessed.map(workOf));
  };
}

export function aimOf({ cost, amount }: Budget): number {
  return TARGETS[cost.unit] * amount;
}

/** `corrections` are by how much each budget's costs were found to be too low. */
export function costOf(space: SizedSpace, budgets: SizeBudgets, corrections: number[] = []): SizeCost {
  return new SizeCost(
    space,
    budgets.map(
      (budget, index) => (network) =>
        ((corrections[index] ?? 1) * budget.cost.exact(network)) / aimOf(budget),
    ),
  );
}

function checkReach(space: SizedSpace, sizes: Sizes, budgets: SizeBudgets, onProgress: OnProgress): void {
  const cost = costOf(space, budgets);
  const [least, most] = (['least', 'most'] as const).map((end) => cost.loads(extremeSizes(cost, sizes, end)));
  budgets.forEach((each, index) => {
    const [{ amount: budget, whole: base, profile }, { unit }] = [each, each.cost];
    const [low, high] = [Math.min(base, least[index] * aimOf(each)), most[index] * aimOf(each)];
    checkFeasible(budget, unit, {
      least: unit === 'ms' ? low : Math.round(low),
      whole: base,
      of: 'the base network',
    });
    const [from, to, usual, allowed] = [low, high, base, budget].map((amount) => formatAmount(amount, unit));
    const message = `ccnn ranges from ${from} to ${to}${profile ? ` on ${profile}` : ''}, and its base network takes ${usual}; the budget is ${allowed}.`;
    onProgress({ type: 'note', message });
  });
  if (Math.max(...most) < LEAST_LOAD)
    onProgress({
      type: 'warning',
      message: 'Even the largest network stays below the budget, so the search will grow toward that one.',
    });
}

/** `sizes` are those that the search starts from. */
export function sizeBudgets(
  space: SizedSpace,
  sizes: Sizes,
  profiled: RunTarget[],
  texts: string[] | undefined,
  onProgress: OnProgress,
): Budgeted<SizeMeter> {
  const { network: base } = space.member(countsOf(space.extents, {}));
  const meters: Meters<SizeMeter> = {
    time({ table }) {
      warnIfUntrusted(table!, [predict(table!, base).calibration], onProgress);
      const exact = latencyOf(table!, base);
      return { cost: { unit: 'ms', exact }, whole: exact(base) };
    },
    count: (unit) => ({ cost: { unit, exact: COUNTS[unit] }, whole: COUNTS[unit](base) }),
  };
  const tight = profiled.map((target) => ({ ...target, isTight: target.asked !== undefined }));
  const budgeted = withBudgets(tight, texts, meters, onProgress);
  if (budgeted.budgets.length > 0) checkReach(space, sizes, budgeted.budgets, onProgress);
  return budgeted;
}

/** `start` is where the search began. `spend` tells whether to use up the budget, or only to keep it. */
export async function settleSizes(
  { space, budgets, start, spend }: { space: SizedSpace; budgets: SizeBudgets; start: Sizes; spend: boolean },
  learned: Sizes,
  onProgress: OnProgress,
): Promise<Sizes> {
  function propose(corrections: number[]): { sizes: Sizes; network: Network; costs: number[] } {
    const sizes = repairSizes(costOf(space, budgets, corrections), learned, spend, start);
    const { network } = space.member(countsOf(space.extents, sizes));
    return { sizes, network, costs: budgets.map(({ cost }) => cost.exact(network)) };
  }
  const band = { low: spend ? MEASURED.low : 0, high: MEASURED.high };
  return (await settleByClock(budgets, { propose, networkOf: ({ network }) => network, ...band }, onProgress))
    .sizes;
}
