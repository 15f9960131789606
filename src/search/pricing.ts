/** Tells the search what its beliefs cost. Of several budgets, the one that is tightest at that moment sets the prices. */
import { channelsOf } from '../graph/channels.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { argMax, formatPercent } from '../support/numbers.js';
import { AIMS, formatAmount, type Budget } from './budget.js';
import { isOnPath, pathCosts, sharesOf, wholeCosts, type Cost } from './cost.js';
import { expectedCost, termsAt } from './expected.js';
import { expectedWidths } from './gating.js';
import { levelLogits } from './logits.js';
import type { PathCosts } from './neighbours.js';
import type { Grid } from './widths.js';

/** Costs are shares of the budget. */
export interface Quote {
  /** The expected cost, as a multiple of the one that is aimed at. */
  load: number;
  text: string;
  /** On the first target that has a budget. */
  expectedMs?: number;
  paths: PathCosts;
  /** What opening each gate adds to the cost of these paths. */
  byGate(assignment: Assignment): Float32Array;
}

/** `open` is how far each gate is expected to be open. Without it, all are. */
export type Pricing = (logits: number[][], open?: Float32Array) => Quote;

export function budgetPricing(graph: Graph, budgets: Budget<Cost>[], grid: Grid): Pricing {
  const { groups, count } = channelsOf(graph);
  const whole = budgets.map(({ cost }) => wholeCosts(graph, cost));
  const proxies = budgets.map(({ proxy }) => proxy && wholeCosts(graph, proxy));
  return (logits, open) => {
    const widths = open && expectedWidths(graph, open);
    const quotes = budgets.map(({ cost, amount: budget }, index) => {
      const terms = widths && termsAt(graph, grid, cost, widths);
      const paths = terms ? pathCosts(graph, cost, (term) => terms.get(term)!.value) : whole[index];
      const { value } = expectedCost(paths, logits);
      const { low, high } = AIMS[cost.unit];
      const proxy = proxies[index];
      const prices = proxy ? sharesOf(proxy, expectedCost(proxy, logits).value / value) : paths;
      return {
        unit: cost.unit,
        budget,
        terms,
        paths: prices,
        value,
        load: (2 * value) / (budget * (low + high)),
      };
    });
    const { unit, budget, terms, paths, value, load } = quotes[argMax(quotes.map((quote) => quote.load))];
    return {
      load,
      text: `expected ${formatAmount(value, unit)}`,
      expectedMs: quotes.find((quote) => quote.unit === 'ms')?.value,
      paths: sharesOf(paths, budget),
      byGate(assignment) {
        const slopes = groups.map(() => 0);
        for (const [term, sloped] of terms ?? []) {
          if (isOnPath(term, graph, assignment))
            term.groups.forEach((group, slot) => (slopes[group] += sloped.slopes[slot]));
        }
        const prices = new Float32Array(count);
        groups.forEach(({ offset, size }, group) =>
          prices.fill(Math.max(0, slopes[group]) / budget, offset, offset + size),
        );
        return prices;
      },
    };
  };
}

/** For gates on single weights, whose cost is their number. */
export function sparsityPricing(count: number, sparsity: number): Pricing {
  const budget = (1 - sparsity) * count;
  const prices = new Float32Array(count).fill(1 / budget);
  return (_, open) => {
    const kept = open?.reduce((total, value) => total + value) ?? count;
    return {
      load: kept / budget,
      text: `sparsity ${formatPercent(1 - kept / count)}`,
      paths: { fixed: kept / budget, options: [] },
      byGate: () => prices,
    };
  };
}

/** The expected cost to start at, as a multiple of the aim. */
const START_LOAD = 1.2;
/** Costs are shares of the budget. At this β, an option that takes a tenth of it is drawn once in 20 beside a free one. */
const STEEPEST = 30;
const HALVINGS = 30;

/**
 * Where a search of choices starts. With all options alike, a tight budget has the warm-up train networks that cost
 * several times as much: slowly, and on paths that cannot stay. So it starts from the most even distribution that keeps
 * the budget on average, which gives each option the logit −β · cost. Undefined where even odds keep the budget, or
 * where an option has no cost of its own.
 */
export function budgetPrior(graph: Graph, pricing: Pricing): number[][] | undefined {
  if (graph.decisions.length === 0) return undefined;
  const { load, paths } = pricing(levelLogits(graph));
  if (load <= START_LOAD || paths.joint) return undefined;
  const at = (beta: number): number[][] =>
    paths.options.map((row) => row.map((cost) => beta * (Math.min(...row) - cost)));
  let [low, high] = [0, STEEPEST];
  for (let halving = 0; halving < HALVINGS; halving++) {
    const beta = (low + high) / 2;
    if (pricing(at(beta)).load > START_LOAD) low = beta;
    else high = beta;
  }
  return at(high);
}
