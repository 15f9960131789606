/**
 * Where a search of choices starts. With all options alike, a tight budget has the warm-up train networks that cost
 * several times as much: slowly, and on paths that cannot stay. So it starts from the most even distribution that keeps
 * the budget on average, which gives each option the logit −β · cost.
 */
import type { Graph } from '../graph/ir.js';
import { levelLogits } from './logits.js';
import type { Pricing } from './pricing.js';

/** The expected cost to start at, as a multiple of the aim. */
const START_LOAD = 1.2;
/** Costs are shares of the budget. At this β, an option that takes a tenth of it is drawn once in 20 beside a free one. */
const STEEPEST = 30;
const HALVINGS = 30;

/** Undefined where even odds keep the budget, or where an option has no cost of its own. */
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
