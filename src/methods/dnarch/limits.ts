/** Turns budgets into targets for a space of extents. A share is one of the base network. */
import { countsOf, type Sizes } from '../../graph/extents.js';
import type { Network } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import type { SizedSpace } from '../../graph/sized.js';
import { countParameters } from '../../graph/weights.js';
import { flowOf, kernelsOfFlow } from '../../latency/kernels.js';
import { Predictor } from '../../latency/predict.js';
import { workOf } from '../../latency/probe.js';
import type { Table } from '../../latency/table.js';
import { amountOf, checkFeasible, formatAmount, type Budget, type Unit } from '../../search/budget.js';
import { SizeCost } from '../../search/size-cost.js';
import { extremeSizes, LEAST_LOAD } from '../../search/size-repair.js';
import { sum } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { Goals, Wish } from '../../run/goals.js';
import { timer } from '../../run/limits.js';
import { warnIfUntrusted } from '../../quality/trust.js';
import type { Goal } from '../../quality/verdict.js';

/** The share of its budget that is a search's target. A time keeps a little room for the machine's drift. */
const TARGETS: Record<Unit, number> = { ms: 0.975, macs: 1, params: 1 };

export interface SizeLimit {
  unit: Unit;
  budget: number;
  /** What the base network costs. */
  base: number;
  of(network: Network): number;
  /** For a time. */
  goal?: Goal;
  /** Times a network, where the target is at hand and may be asked. */
  measure?: (network: Network) => Promise<number>;
}

/** Where the table is silent, a kernel is taken to work at the pace of the base network. Only the search sees that. */
function latencyOf(table: Table, base: Network): SizeLimit['of'] {
  const [predictor, { batch }] = [new Predictor(table), table.profile];
  const baseFlow = flowOf(base, batch);
  const pace = predictor.predict(baseFlow).latencyMs! / sum(kernelsOfFlow(baseFlow).map(workOf));
  return (network) => {
    const flow = flowOf(network, batch);
    const { latencyMs, overheadMs, kernels, missing } = predictor.predict(flow);
    if (latencyMs !== null) return latencyMs;
    const guessed = kernelsOfFlow(flow).filter(({ key }) => missing.includes(key));
    return overheadMs + sum(kernels.map((kernel) => kernel.latencyMs)) + pace * sum(guessed.map(workOf));
  };
}

export function targetOf({ unit, budget }: SizeLimit): number {
  return TARGETS[unit] * budget;
}

/** `corrections` are by how much each limit's costs were found to be too low. */
export function costOf(space: SizedSpace, limits: SizeLimit[], corrections: number[] = []): SizeCost {
  return new SizeCost(
    space,
    limits.map(
      (limit, index) => (network) => ((corrections[index] ?? 1) * limit.of(network)) / targetOf(limit),
    ),
  );
}

interface Request {
  space: SizedSpace;
  /** Those that a search starts from. */
  sizes: Sizes;
  wishes: Wish[];
  targets: Goal[];
  counts: Budget[];
  verify: boolean;
}

function checkReach({ space, sizes }: Request, limits: SizeLimit[], onProgress: OnProgress): void {
  const cost = costOf(space, limits);
  const [least, most] = (['least', 'most'] as const).map((end) => cost.loads(extremeSizes(cost, sizes, end)));
  limits.forEach((limit, index) => {
    const { unit, budget, base, goal } = limit;
    const [low, high] = [Math.min(base, least[index] * targetOf(limit)), most[index] * targetOf(limit)];
    checkFeasible(budget, unit, {
      least: unit === 'ms' ? low : Math.round(low),
      whole: base,
      of: 'the base network',
    });
    const [from, to, usual, allowed] = [low, high, base, budget].map((amount) => formatAmount(amount, unit));
    const message = `ccnn ranges from ${from} to ${to}${goal ? ` on ${goal.profile.name}` : ''}, and its base network takes ${usual}; the budget is ${allowed}.`;
    onProgress({ type: 'note', message });
  });
  if (Math.max(...most) < LEAST_LOAD)
    onProgress({
      type: 'warning',
      message: 'Even the largest network stays below the budget, so the search will grow toward that one.',
    });
}

export function sizeLimits(request: Request, onProgress: OnProgress): { goals: Goals; limits: SizeLimit[] } {
  const { space, wishes, verify } = request;
  const { network } = space.member(countsOf(space.extents, {}));
  const limits: SizeLimit[] = [];
  const targets = request.targets.map((target, index): Goal => {
    const [{ budget, isPinned }, { table }] = [wishes[index], target];
    if (!budget || !table) return target;
    const of = latencyOf(table, network);
    const base = of(network);
    const goal = {
      ...target,
      budgetMs: amountOf(budget, base),
      isRelative: 'share' in budget && !isPinned,
      isTight: true,
    };
    const measure = verify && goal.isAtHand ? timer(goal, onProgress) : undefined;
    limits.push({ unit: 'ms', budget: goal.budgetMs, base, of, goal, measure });
    warnIfUntrusted(
      table,
      [new Predictor(table).predict(flowOf(network, table.profile.batch)).calibration],
      onProgress,
    );
    return goal;
  });
  const counts = request.counts.map((count) => {
    const unit = count.unit as 'macs' | 'params';
    const of = unit === 'macs' ? countMacs : countParameters;
    const base = of(network);
    limits.push({ unit, budget: amountOf(count, base), base, of });
    return { unit, budget: amountOf(count, base) };
  });
  if (limits.length > 0) checkReach(request, limits, onProgress);
  return { goals: { targets, counts, verify }, limits };
}
