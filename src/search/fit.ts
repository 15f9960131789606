/** Turns an order of the gates into masks that keep every budget, at widths that are fast. */
import { channelsOf, type Masks } from '../graph/channels.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { survivors } from '../graph/survivors.js';
import { mean, range, sum } from '../support/numbers.js';
import type { Budget } from './budget.js';
import { guessedAt, isOnPath, type Cost } from './cost.js';
import type { Grid } from './widths.js';

export interface Fitting {
  graph: Graph;
  assignment: Assignment;
  grid: Grid;
  /** A higher score keeps its gate longer. */
  scores: Float32Array;
  /** Whether a group may lose all its channels, where the graph allows that. */
  mayClose: boolean;
  /** Widths to stay at, as near as the grid allows, even where the budgets leave room. */
  caps?: number[];
}

/** The channels between two neighbouring widths of a group. */
interface Slice {
  group: number;
  low: number;
  high: number;
  score: number;
}

/**
 * Drops slices from the lowest score up until every budget holds, then takes back, from the highest score down,
 * each that still fits. Where the budgets cannot be reached, it returns the smallest network that it found.
 */
export function fitMasks(
  { graph, assignment, grid, scores, mayClose, caps }: Fitting,
  budgets: Budget<Cost>[],
): Masks {
  const { groups } = channelsOf(graph);
  const orders = groups.map(({ offset, size }) =>
    range(size).sort((a, b) => scores[offset + b] - scores[offset + a]),
  );
  const slices = grid
    .flatMap((steps, group) =>
      steps.slice(1).map((high, index): Slice => {
        const gates = orders[group].slice(steps[index], high);
        return {
          group,
          low: steps[index],
          high,
          score: mean(gates.map((gate) => scores[groups[group].offset + gate])),
        };
      }),
    )
    .filter(({ low }) => mayClose || low > 0)
    .sort((a, b) => a.score - b.score || b.high - a.high);

  const taken = budgets.map(({ cost }) => cost.terms.filter((term) => isOnPath(term, graph, assignment)));
  function at(
    widths: number[],
    alive: Set<string> | undefined,
  ): { widths: number[]; alive: Set<string>; costs: number[] } | undefined {
    if (!alive) return undefined;
    const costs = budgets.map(
      ({ cost }, index) =>
        cost.fixed +
        sum(taken[index].map((term) => (alive.has(term.output) ? guessedAt(graph, term, widths) : 0))),
    );
    return { widths, alive, costs };
  }
  const full = groups.map(({ size }) => size);
  let now = at(full, survivors(graph, assignment, full))!;
  function moved(group: number, from: number, to: number): typeof now | undefined {
    if (now.widths[group] !== from) return undefined;
    const widths = now.widths.with(group, to);
    return at(widths, from > 0 && to > 0 ? now.alive : survivors(graph, assignment, widths));
  }
  const fits = ({ costs }: typeof now): boolean =>
    costs.every((cost, index) => cost <= budgets[index].amount);

  const isWanted = ({ group, low, high }: Slice): boolean => !caps || low + high <= 2 * caps[group];
  const wanted = slices.filter(isWanted);
  for (const { group, low, high } of slices.filter((slice) => !isWanted(slice)))
    now = moved(group, high, low) ?? now;
  for (const { group, low, high } of wanted) {
    if (fits(now)) break;
    now = moved(group, high, low) ?? now;
  }
  for (const { group, low, high } of wanted.toReversed()) {
    const wider = moved(group, low, high);
    // Channels of a branch that is gone would be free, and then stand in the way of its return.
    const isIdle = low === 0 && wider?.alive.size === now.alive.size;
    if (wider && fits(wider) && !isIdle) now = wider;
  }
  return orders.map((order, group) => order.slice(0, now.widths[group]).sort((a, b) => a - b));
}
