/** Turns learned probabilities into one architecture that keeps the budget. */
import type { SpaceCosts } from '../latency/predict.js';
import { argMax, sum } from '../support/numbers.js';

/** Partial architectures that are closer than this share of the limit count as equally fast. */
const RESOLUTION = 1 / 4000;

interface Plan {
  options: number[];
  latencyMs: number;
  logProbability: number;
}

function best(plans: Plan[], by: 'latencyMs' | 'logProbability'): number[] | undefined {
  return plans[argMax(plans.map((plan) => plan[by]))]?.options;
}

/**
 * The most probable architecture whose latency lies between `lowMs` and `highMs`: a multiple-choice knapsack,
 * solved by dynamic programming. Where none lies there, it is the slowest one below; failing that, the fastest.
 * Logits serve as log-probabilities, since a constant for each decision changes no ranking.
 */
export function repair(
  { fixedMs, optionMs }: Pick<SpaceCosts, 'fixedMs' | 'optionMs'>,
  logits: number[][],
  lowMs: number,
  highMs: number,
): number[] {
  const leastMs = optionMs.map((row) => Math.min(...row));
  const binMs = RESOLUTION * Math.min(highMs, fixedMs + sum(optionMs.map((row) => Math.max(...row))));
  // Undecided choices count with their fastest option, so every plan that is kept can be completed.
  let plans: Plan[] = [{ options: [], latencyMs: fixedMs + sum(leastMs), logProbability: 0 }];
  for (const [decision, row] of optionMs.entries()) {
    const bins = new Map<number, Plan>();
    for (const plan of plans) {
      for (const [option, ms] of row.entries()) {
        const latencyMs = plan.latencyMs + ms - leastMs[decision];
        const logProbability = plan.logProbability + logits[decision][option];
        const bin = Math.floor(latencyMs / binMs);
        if (latencyMs > highMs || logProbability <= (bins.get(bin)?.logProbability ?? -Infinity)) continue;
        bins.set(bin, { options: [...plan.options, option], latencyMs, logProbability });
      }
    }
    plans = [...bins.values()];
  }
  const inRange = plans.filter(({ latencyMs }) => latencyMs >= lowMs);
  return (
    best(inRange, 'logProbability') ??
    best(plans, 'latencyMs') ??
    optionMs.map((row, decision) => row.indexOf(leastMs[decision]))
  );
}
