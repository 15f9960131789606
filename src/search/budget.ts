import { parseDecimal, plainCharacters } from '../support/decimal.js';
import { InputError } from '../support/errors.js';
import { formatMs, roundTo } from '../support/numbers.js';

export type Unit = 'ms' | 'macs' | 'params';
/** What a path costs in the loss of a search whose budget is a time. */
export const PRICES = ['latency', 'macs'] as const;
export type Price = (typeof PRICES)[number];
export type Budget = { unit: Unit; amount: number } | { unit: Unit; share: number };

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
export function parseBudget(text: string): Budget | undefined {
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

export function amountOf(budget: Budget, whole: number): number {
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
