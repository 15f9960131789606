import { InputError } from '../support/errors.js';
import { formatMs } from '../support/numbers.js';

export type Budget = { ms: number } | { share: number };

/**
 * The shares of the budget between which a search places its prediction. What lies above is headroom for the
 * table's error and the machine's drift, about 3% each; going further below would waste accuracy.
 */
export const AIM = { low: 0.915, high: 0.945 };

const MS_PER_UNIT: Record<string, number> = { s: 1000, ms: 1, us: 0.001, µs: 0.001, μs: 0.001 };

/** Reads `0.8ms`, `800us` or `60%`. */
export function parseBudget(text: string): Budget | undefined {
  const [, digits, unit] =
    /^((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%|[muµμ]?s)$/.exec(text.trim().toLowerCase()) ?? [];
  const amount = Number(digits);
  if (!(amount > 0 && Number.isFinite(amount))) return undefined;
  // Rounded, so that 800us is 0.8 ms and not a neighbour of it.
  return unit === '%'
    ? { share: amount / 100 }
    : { ms: Number((amount * MS_PER_UNIT[unit]).toPrecision(12)) };
}

/** The budget in milliseconds, once it is known that some architecture can meet it. */
export function feasibleBudgetMs(
  budget: Budget,
  { fastestMs, slowestMs }: { fastestMs: number; slowestMs: number },
): number {
  const budgetMs = 'ms' in budget ? budget.ms : budget.share * slowestMs;
  if (budgetMs >= fastestMs) return budgetMs;
  // Rounded up, so that either figure works as a budget.
  const step = 10 ** (Math.floor(Math.log10(fastestMs)) - 3);
  const minimum = `${formatMs(Math.ceil(fastestMs / step) * step)}, or ${Math.ceil((1000 * fastestMs) / slowestMs) / 10}%`;
  throw new InputError(
    `The budget of ${formatMs(budgetMs)} is below the fastest architecture of the space. ` +
      `The minimum is ${minimum} of the slowest. Raise --budget.`,
  );
}
