import type { Graph, Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { parseDecimal, plainCharacters } from '../support/decimal.js';
import { InputError } from '../support/errors.js';
import { argMax, formatMs, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';

export type Unit = 'ms' | 'macs' | 'params';
/** What a path costs in the loss of a search whose budget is a time. */
export const PRICES = ['latency', 'macs'] as const;
export type Price = (typeof PRICES)[number];
/** The value of one `--budget`, before it is known what a share is of. */
export type ParsedBudget = { unit: Unit; amount: number } | { unit: Unit; share: number };

/** Gives the cost of a network, or null where a table has no answer. */
export interface Meter {
  unit: Unit;
  exact(network: Network): number | null;
}

/** The most that a network may cost. A method's own kind of `cost` also prices the networks that it has not built. */
export interface Budget<C extends Meter = Meter> {
  amount: number;
  cost: C;
  /** For a time: the name of its target. */
  profile?: string;
  /** Times a network on that target, where it is at hand and may be asked. */
  measure?: (network: Network) => Promise<number>;
  /** Stands in for the cost in the price that a search puts on each path. The budget is still kept by the cost. */
  proxy?: C;
  /** Where no channels are cut, it can be on another space than the search's, with the same decisions. */
  space?: Graph;
}

export const COUNTS = { macs: countMacs, params: countParameters };

/**
 * The shares of the budget between which a search places its prediction. For a time, what lies above is headroom
 * for the table's error and the machine's drift, about 3% each; going further below would waste accuracy.
 */
export const AIMS: Record<Unit, { low: number; high: number }> = {
  ms: { low: 0.915, high: 0.945 },
  macs: { low: 0.97, high: 1 },
  params: { low: 0.97, high: 1 },
};

const MS_PER_UNIT: Record<string, number> = { s: 1000, ms: 1, us: 0.001, μs: 0.001 };
const PREFIXES: Record<string, number> = { '': 1, k: 1e3, m: 1e6, g: 1e9 };

/** Reads `0.8ms`, `0,8 ms`, `800µs`, `60%`, `3Mmacs`, `50kparams` or `60%macs`. */
export function parseBudget(text: string): ParsedBudget | undefined {
  const [, digits = '', time, prefix, counted] =
    /^([\d.,'’ ]{1,40}(?:e[-+]?\d+)?) ?(?:(%|[muμ]?s)|([kmg%]?) ?(mac|param|parameter)s?)$/.exec(
      plainCharacters(text).toLowerCase().replace(/\s+/g, ' '),
    ) ?? [];
  const number = parseDecimal(digits) ?? 0;
  if (number === 0) return undefined;
  const unit = time ? 'ms' : counted === 'mac' ? 'macs' : 'params';
  if ((time ?? prefix) === '%') return { unit, share: number / 100 };
  // Rounded, so that 800us is 0.8 ms and not a neighbour of it.
  return { unit, amount: roundTo(number * (time ? MS_PER_UNIT[time] : PREFIXES[prefix]), 12) };
}

export function formatAmount(amount: number, unit: Unit): string {
  if (unit === 'ms') return formatMs(amount);
  return `${Math.round(amount).toLocaleString('en')} ${unit === 'macs' ? 'MACs' : 'parameters'}`;
}

export function shareOf(budget: ParsedBudget | undefined): number | undefined {
  return budget && 'share' in budget ? budget.share : undefined;
}

export function amountOf(budget: ParsedBudget, whole: number): number {
  if ('amount' in budget) return budget.amount;
  return budget.unit === 'ms' ? budget.share * whole : Math.floor(budget.share * whole);
}

/** Refuses a budget below the `least` that can be reached. `whole` is what a share is of, and `of` names it. */
export function checkFeasible(
  amount: number,
  unit: Unit,
  { least, whole, of }: { least: number; whole: number; of: string },
  advice = 'Raise --budget.',
): void {
  if (amount >= least) return;
  // Rounded up, so that either figure works as a budget.
  const step = unit === 'ms' ? 10 ** (Math.floor(Math.log10(least)) - 3) : 1;
  const minimum = `${formatAmount(Math.ceil(least / step) * step, unit)}, or ${Math.ceil((1000 * least) / whole) / 10}%`;
  throw new InputError(
    `The budget of ${formatAmount(amount, unit)} cannot be reached. The minimum is ${minimum} of ${of}. ${advice}`,
  );
}

interface Clocked<D> {
  /** The best design by the costs alone. `corrections` are by how much each budget's costs were found too low. */
  propose: (corrections: number[]) => D;
  networkOf: (design: D, budget: Budget) => Network;
  /** The shares of a budget between which a measured time is good. */
  low: number;
  high: number;
}

const MOST_TIMED = 5;

/** Latency does not depend on the weights, so a network can be timed, and chosen anew, before it is trained. */
export async function settleByClock<D extends { costs: number[] }>(
  budgets: Budget[],
  { propose, networkOf, low, high }: Clocked<D>,
  onProgress: OnProgress,
): Promise<D & { isOver?: boolean }> {
  let design = propose(budgets.map(() => 1));
  if (budgets.every(({ measure }) => !measure)) return design;
  const tried: { design: D; share: number }[] = [];
  for (;;) {
    const { costs } = design;
    const measured = [...costs];
    for (const [index, budget] of budgets.entries())
      if (budget.measure) measured[index] = await budget.measure(networkOf(design, budget));
    const shares = budgets.map(({ measure, amount }, index) => (measure ? measured[index] / amount : 0));
    const worst = argMax(shares);
    const share = shares[worst];
    tried.push({ design, share });
    if (tried.length === MOST_TIMED || (share >= low && share <= high)) break;
    design = propose(measured.map((cost, index) => cost / costs[index]));
    if (tried.some((each) => each.design.costs.join() === design.costs.join())) break;
    const message = `The architecture measures ${formatMs(measured[worst])}, where ${formatMs(costs[worst])} was predicted. Taking a ${share < low ? 'larger' : 'faster'} one.`;
    onProgress({ type: 'note', message });
  }
  // The one that uses the most of the budget and keeps it; failing that, the fastest.
  const best = tried[argMax(tried.map(({ share }) => (share <= high ? share : -share)))];
  return best.share > 1 ? { ...best.design, isOver: true } : best.design;
}
