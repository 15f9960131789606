import { softmax, softmaxGradient } from '../estimators/softmax.js';
import type { SpaceCosts } from '../latency/predict.js';
import { sum } from '../support/numbers.js';

/**
 * The latency term of the loss, and its gradient by the logits (ProxylessNAS, Eqs. 5 and 6):
 * E[latency] = fixed + Σ over decisions and options of p(option) × latency(option).
 */
export function expectedLatency(
  { fixedMs, optionMs }: Pick<SpaceCosts, 'fixedMs' | 'optionMs'>,
  logits: number[][],
): { latencyMs: number; gradients: number[][] } {
  const probabilities = logits.map(softmax);
  return {
    latencyMs:
      fixedMs +
      sum(probabilities.flatMap((row, decision) => row.map((p, option) => p * optionMs[decision][option]))),
    gradients: probabilities.map((row, decision) => softmaxGradient(row, optionMs[decision])),
  };
}
