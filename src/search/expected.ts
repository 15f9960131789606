/** The cost in the loss: its expectation over the decisions, and the gradient of that. */
import { softmax, softmaxGradient } from '../estimators/softmax.js';
import type { Widths } from '../graph/channels.js';
import type { Graph } from '../graph/ir.js';
import { sum } from '../support/numbers.js';
import { guessedAt, type Cost, type Term } from './cost.js';
import type { PathCosts } from './neighbours.js';
import type { Grid } from './widths.js';

/**
 * ProxylessNAS, Eqs. 5 and 6: fixed + Σ over decisions and options of p(option) × cost(option). Each joint amount
 * counts with the probability of its condition.
 */
export function expectedCost(
  { fixed, options, joint }: PathCosts,
  logits: number[][],
): { value: number; gradients: number[][] } {
  const probabilities = logits.map(softmax);
  const shared = joint?.conditions.expectation(joint.amounts, probabilities);
  const slopes = shared?.slopes.map((row, decision) =>
    row.map((slope, option) => slope + options[decision][option]),
  );
  return {
    value:
      fixed +
      sum(probabilities.flatMap((row, decision) => row.map((p, option) => p * options[decision][option]))) +
      (shared?.value ?? 0),
    gradients: probabilities.map((row, decision) => softmaxGradient(row, (slopes ?? options)[decision])),
  };
}

export interface Sloped {
  value: number;
  /** By each of the term's groups. */
  slopes: number[];
}

/** FiGS, Eq. 6: a count is a product of widths, so its expectation is the count at the expected widths Σπ. */
function countAt(term: Term, widths: Widths): Sloped {
  const moved = (group: number, by: number): number => term.at(widths.with(group, widths[group] + by))!;
  return {
    value: term.at(widths)!,
    slopes: term.groups.map((group) => moved(group, 0.5) - moved(group, -0.5)),
  };
}

/**
 * A staircase has no useful gradient, so time is taken as linear between the widths that can be chosen. Of a cell
 * of that grid, only the simplex around the point is visited: a corner for each group, where the cell has 2ⁿ.
 */
function timeAt(graph: Graph, grid: Grid, term: Term, widths: Widths): Sloped {
  const corner = [...widths];
  const edges = term.groups.map((group, slot) => {
    const steps = grid[group];
    const above = Math.max(
      1,
      steps.findIndex((width) => width >= Math.min(widths[group], steps.at(-1)!)),
    );
    const [low, high] = [steps[above - 1], steps[above]];
    corner[group] = low;
    return { group, slot, low, high, share: (widths[group] - low) / (high - low) };
  });
  let here = guessedAt(graph, term, corner);
  const sloped = { value: here, slopes: edges.map(() => 0) };
  for (const { group, slot, low, high, share } of edges.sort((a, b) => b.share - a.share)) {
    corner[group] = high;
    const next = guessedAt(graph, term, corner);
    sloped.value += share * (next - here);
    sloped.slopes[slot] = (next - here) / (high - low);
    here = next;
  }
  return sloped;
}

/** Each term at widths that need not be whole numbers. */
export function termsAt(graph: Graph, grid: Grid, { unit, terms }: Cost, widths: Widths): Map<Term, Sloped> {
  return new Map(
    terms.map((term) => [term, unit === 'ms' ? timeAt(graph, grid, term, widths) : countAt(term, widths)]),
  );
}
