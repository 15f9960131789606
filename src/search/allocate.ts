/** Shares the budgets out among the groups of a trained model, so that the errors of their widths add up to the least. */
import { channelsOf, type Masks } from '../graph/channels.js';
import { survivors } from '../graph/survivors.js';
import { argMax, range, sum } from '../support/numbers.js';
import type { Budget } from './budget.js';
import { fullWidths, guessedAt, isOnPath, type Cost, type Term } from './cost.js';
import type { Fitting } from './fit.js';
import { repairAll } from './repair.js';

/** A layer's cost depends on two widths, so the knapsack is solved again about each of its own solutions. */
const ROUNDS = 4;

export function totalError(errors: number[][], widths: readonly number[]): number {
  return sum(widths.map((width, group) => errors[group][width]));
}

class Allocation {
  private readonly full: number[];
  private readonly terms: Term[][];
  /** By which widths are 0. */
  private readonly alive = new Map<string, Set<string> | undefined>();

  constructor(
    private readonly fitting: Fitting,
    private readonly errors: number[][],
    private readonly budgets: Budget<Cost>[],
  ) {
    const { graph, assignment } = fitting;
    this.full = fullWidths(graph);
    this.terms = budgets.map(({ cost }) => cost.terms.filter((term) => isOnPath(term, graph, assignment)));
  }

  private aliveAt(widths: number[]): Set<string> | undefined {
    const { graph, assignment } = this.fitting;
    const key = widths.flatMap((width, group) => (width === 0 ? group : [])).join();
    if (!this.alive.has(key)) this.alive.set(key, survivors(graph, assignment, widths));
    return this.alive.get(key);
  }

  private summed(widths: number[], counts: (term: Term) => boolean = () => true): number[] {
    const alive = this.aliveAt(widths)!;
    return this.terms.map((terms) =>
      sum(
        terms.map((term) =>
          counts(term) && alive.has(term.output) ? guessedAt(this.fitting.graph, term, widths) : 0,
        ),
      ),
    );
  }

  private costsAt(widths: number[]): number[] {
    return this.summed(widths).map((cost, index) => cost + this.budgets[index].cost.fixed);
  }

  /** By how much the costs are over, as a share of the tightest budget. */
  private excess(costs: number[]): number {
    return Math.max(...costs.map((cost, index) => cost / (this.budgets[index].amount || 1) - 1));
  }

  /** The widths that a group may take while the others stay, with what each adds to the costs. */
  private optionsOf(widths: number[], group: number): { width: number; added: number[] }[] {
    const { grid, mayClose } = this.fitting;
    const isOwn = (term: Term): boolean => term.groups.includes(group);
    const [own, all] = [this.summed(widths, isOwn), this.summed(widths)];
    return grid[group].flatMap((width) => {
      const tried = widths.with(group, width);
      const isLocal = width > 0 && widths[group] > 0;
      if (!isLocal && ((width === 0 && !mayClose) || !this.aliveAt(tried))) return [];
      const [before, after] = isLocal ? [own, this.summed(tried, isOwn)] : [all, this.summed(tried)];
      return { width, added: after.map((cost, index) => cost - before[index]) };
    });
  }

  /** The best widths if the costs were a sum over the groups: a multiple-choice knapsack, by dynamic programming. */
  private solvedAbout(widths: number[]): number[] {
    const [options, costs] = [widths.map((_, group) => this.optionsOf(widths, group)), this.costsAt(widths)];
    const ranges = this.budgets.map(({ amount }, index) => ({
      costs: { fixed: costs[index], options: options.map((row) => row.map(({ added }) => added[index])) },
      low: -Infinity,
      high: amount,
    }));
    const taken = repairAll(
      ranges,
      options.map((row, group) => row.map(({ width }) => -this.errors[group][width])),
    );
    // Two branches that can each go alone may be the only two.
    return taken.reduce((now, option, group) => {
      const next = now.with(group, options[group][option].width);
      return this.aliveAt(next) ? next : now.with(group, this.fitting.grid[group][1]);
    }, widths);
  }

  /** By the true costs: narrows where that harms least until the budgets hold, and then widens where it helps most. */
  private mended(start: number[]): number[] {
    for (let widths = start, hasFitted = false; ;) {
      const costs = this.costsAt(widths);
      const over = this.excess(costs);
      hasFitted ||= over <= 0;
      const moves = widths.flatMap((now, group) =>
        this.optionsOf(widths, group).flatMap(({ width, added }) => {
          const after = this.excess(costs.map((cost, index) => cost + added[index]));
          const harm = this.errors[group][width] - this.errors[group][now];
          if (hasFitted)
            return width > now && after <= 0
              ? { group, width, worth: -harm / Math.max(after - over, 1e-9) }
              : [];
          return width < now && after < over
            ? { group, width, worth: -harm / (over - Math.max(0, after)) }
            : [];
        }),
      );
      if (moves.length === 0) return widths;
      const { group, width } = moves[argMax(moves.map(({ worth }) => worth))];
      widths = widths.with(group, width);
    }
  }

  best(): number[] {
    const found: number[][] = [];
    for (let widths = this.full; found.length < ROUNDS;) {
      widths = this.mended(this.solvedAbout(widths));
      if (found.some((each) => each.join() === widths.join())) break;
      found.push(widths);
    }
    const over = (widths: number[]): number => Math.max(0, this.excess(this.costsAt(widths)));
    return found.sort(
      (a, b) => over(a) - over(b) || totalError(this.errors, a) - totalError(this.errors, b),
    )[0];
  }
}

/** Like `fitMasks`, for groups whose `errors` are known at each width. The scores only order the gates within a group. */
export function allocateMasks(fitting: Fitting, errors: number[][], budgets: Budget<Cost>[]): Masks {
  const widths = new Allocation(fitting, errors, budgets).best();
  return channelsOf(fitting.graph).groups.map(({ offset, size }, group) =>
    range(size)
      .sort((a, b) => fitting.scores[offset + b] - fitting.scores[offset + a])
      .slice(0, widths[group])
      .sort((a, b) => a - b),
  );
}
