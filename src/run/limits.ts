/** Turns budgets into limits on a graph, says where they lie, and refuses those that cannot be reached. */
import { channelsOf } from '../graph/channels.js';
import type { Graph, Network } from '../graph/ir.js';
import { inPrecision, runnableGraph } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import { uniform } from '../search/baselines.js';
import { AIMS, amountOf, checkFeasible, formatAmount, type Budget, type Price } from '../search/budget.js';
import {
  costAt,
  countedCost,
  extremeOf,
  fullWidths,
  latencyCost,
  wholeCosts,
  type Cost,
} from '../search/cost.js';
import { channelGating } from '../search/gating.js';
import { leastCosts, type Settlement } from '../search/settle.js';
import { fastWidths, steppedWidths, type Grid } from '../search/widths.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { Goals, Wish } from './goals.js';
import type { Subject } from './tables.js';
import { warnIfUntrusted } from '../quality/trust.js';
import { timeAtGoal, type Goal } from '../quality/verdict.js';

/** Vector code takes channels in fours, and falls back on far slower code for other widths. */
const USUAL_STEP = 4;

export interface Limits {
  goals: Goals;
  limits: Settlement['limits'];
  /** Present where channels are cut. */
  grid?: Grid;
  /** False if everything fits. */
  binds: boolean;
}

interface Request {
  subject: Subject;
  /** The part of the subject that is left to decide. */
  graph: Graph;
  wishes: Wish[];
  targets: Goal[];
  counts: Budget[];
  options: { verify: boolean; widthStep?: number; priceBy?: Price };
}

function dearest(graph: Graph, cost: Cost): number {
  const costs = wholeCosts(graph, cost);
  return costAt(costs, extremeOf(costs, 'most'));
}

/** Latency does not depend on the weights, so an architecture can be timed before it is trained. */
export function timer(goal: Goal, onProgress: OnProgress): (network: Network) => Promise<number> {
  const { profile, table } = goal;
  return (network) =>
    withTarget(profile, (target) =>
      timeAtGoal(
        target,
        { ...goal, table: table! },
        inPrecision(runnableGraph(network, profile.batch), profile),
        onProgress,
      ),
    );
}

export function resolveLimits(request: Request, onProgress: OnProgress): Limits {
  const { subject, graph, wishes, options } = request;
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const isCut = subject.survey !== undefined;
  const times = request.targets.map(({ table }) => table && latencyCost(graph, table, isCut));
  const proxy = options.priceBy === 'macs' ? countedCost(graph, 'macs') : undefined;
  const bounds: (Settlement['limits'][number] & { whole: number; where: string })[] = [];

  const targets = request.targets.map((target, index): Goal => {
    const [{ budget, isPinned }, cost, { table, profile, original }] = [wishes[index], times[index], target];
    if (!budget || !cost || !table) return target;
    const full = fullWidths(graph);
    if (cost.terms.some((term) => term.at(full) === undefined))
      throw new InputError(
        `The table of ${profile.name} has no kernels near some of ${graph.name}'s. To add them, run on its device: profile-device ${subject.flags}`,
      );
    const whole = dearest(subject.graph, latencyCost(subject.graph, table, false));
    const share = 'share' in budget ? budget.share : undefined;
    const goal = {
      ...target,
      budgetMs: amountOf(budget, whole),
      isRelative: share !== undefined && !isPinned,
      original: original && { ...original, share },
    };
    const measure = goal.isAtHand && options.verify ? timer(goal, onProgress) : undefined;
    bounds.push({ cost, proxy, budget: goal.budgetMs, measure, whole, where: ` on ${profile.name}` });
    if (cost.calibration === null && !isCut)
      warn(`The table is not calibrated for this space. "profile-device ${subject.flags}" adds that.`);
    warnIfUntrusted(table, [cost.calibration ?? null], onProgress);
    return goal;
  });
  const counts = request.counts.map((budget) => {
    const unit = budget.unit as 'macs' | 'params';
    const whole = dearest(subject.graph, countedCost(subject.graph, unit));
    bounds.push({ cost: countedCost(graph, unit), budget: amountOf(budget, whole), whole, where: '' });
    return { unit, budget: amountOf(budget, whole) };
  });

  // A table that only reports may know nothing of other widths.
  const known = times.flatMap((cost, index) =>
    cost && (wishes[index].budget || cost.calibration) ? cost : [],
  );
  const isStepped = options.widthStep !== undefined || known.length === 0;
  const grid = !isCut
    ? undefined
    : isStepped
      ? steppedWidths(graph, options.widthStep ?? USUAL_STEP)
      : fastWidths(graph, known);
  const level = new Float32Array(channelsOf(graph).count);
  const scores = uniform.scores(channelGating(graph), level, new Random('unused'));
  const least = leastCosts({ space: graph, limits: bounds, channels: grid && { grid, scores } });
  const binding = bounds.map(({ cost, budget, whole, where }, index) => {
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
    const span = `${formatAmount(low, unit)} to ${formatAmount(high, unit)}${where}`;
    onProgress({
      type: 'note',
      message: `${graph.name} ranges from ${span}; the budget is ${formatAmount(budget, unit)}.`,
    });
    if (low > AIMS[unit].high * budget)
      warn('Even the fastest architecture leaves little headroom, and may measure over the budget.');
    return AIMS[unit].high * budget < high;
  });
  const binds = binding.includes(true);
  if (!binds && bounds.length > 0)
    warn('Every architecture fits the budget, so it will not steer the search.');
  return { goals: { targets, counts, verify: options.verify }, limits: bounds, grid, binds };
}
