/** Turns learned probabilities into one architecture that keeps the budget. */
import { argMax, sum } from '../support/numbers.js';
import { costAt, rangeOf } from './cost.js';
import { likeliestWithin, type PathCosts, type Range } from './neighbours.js';

/** Partial architectures that are closer than this share of the limit count as equally dear. */
const RESOLUTION = 1 / 4000;

interface Plan {
  options: number[];
  cost: number;
  logProbability: number;
}

function best(plans: Plan[], by: 'cost' | 'logProbability'): number[] | undefined {
  return plans[argMax(plans.map((plan) => plan[by]))]?.options;
}

/**
 * The most probable architecture whose cost lies between `low` and `high`: a multiple-choice knapsack,
 * solved by dynamic programming. Where none lies there, it is the dearest one below; failing that, the cheapest.
 * Logits serve as log-probabilities, since a constant for each decision changes no ranking. Joint costs are
 * no knapsack, and take a local search instead.
 */
export function repair(costs: PathCosts, logits: number[][], low: number, high: number): number[] {
  if (costs.joint) return likeliestWithin([{ costs, low, high }], logits);
  const least = costs.options.map((row) => Math.min(...row));
  const binSize = RESOLUTION * Math.min(high, rangeOf(costs).most);
  // Undecided choices count with their cheapest option, so every plan that is kept can be completed.
  let plans: Plan[] = [{ options: [], cost: rangeOf(costs).least, logProbability: 0 }];
  for (const [decision, row] of costs.options.entries()) {
    const bins = new Map<number, Plan>();
    for (const plan of plans) {
      for (const [option, own] of row.entries()) {
        const cost = plan.cost + own - least[decision];
        const logProbability = plan.logProbability + logits[decision][option];
        const bin = Math.floor(cost / binSize);
        if (cost > high || logProbability <= (bins.get(bin)?.logProbability ?? -Infinity)) continue;
        bins.set(bin, { options: [...plan.options, option], cost, logProbability });
      }
    }
    plans = [...bins.values()];
  }
  const inRange = plans.filter(({ cost }) => cost >= low);
  return (
    best(inRange, 'logProbability') ??
    best(plans, 'cost') ??
    costs.options.map((row, decision) => row.indexOf(least[decision]))
  );
}

/** Enough for the weights of the budgets to settle. */
const ROUNDS = 24;

/**
 * The same for several budgets, by way of one knapsack over their weighted sum. Each round weights the budgets that
 * were broken more, and leaves less room; the first result that keeps them all is taken, or else the nearest.
 */
export function repairAll(ranges: Range[], logits: number[][]): number[] {
  if (ranges.length === 1) return repair(ranges[0].costs, logits, ranges[0].low, ranges[0].high);
  if (ranges.some(({ costs }) => costs.joint)) return likeliestWithin(ranges, logits);
  const floor = Math.min(...ranges.map(({ low, high }) => low / high));
  const found: { options: number[]; worst: number }[] = [];
  let [weights, room] = [ranges.map(() => 1 / ranges.length), 1];
  for (let round = 0; round < ROUNDS; round++) {
    const mixed = (part: (costs: PathCosts) => number): number =>
      sum(ranges.map(({ costs, high }, index) => (weights[index] * part(costs)) / (high || 1)));
    const costs = {
      fixed: mixed(({ fixed }) => fixed),
      options: logits.map((row, decision) =>
        row.map((_, option) => mixed(({ options }) => options[decision][option])),
      ),
    };
    const options = repair(
      costs,
      logits,
      (floor || 0) * room,
      ranges.some(({ high }) => high === 0) ? 0 : room,
    );
    const shares = ranges.map(({ costs, high }) => costAt(costs, options) / (high || 1));
    const worst = Math.max(...shares);
    found.push({ options, worst });
    if (worst <= 1) break;
    const raised = weights.map((weight, index) => weight * (shares[index] === worst ? 2 : 1));
    [weights, room] = [raised.map((weight) => weight / sum(raised)), room * 0.995];
  }
  return found[argMax(found.map(({ worst }) => -worst))].options;
}
