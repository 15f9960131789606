import { sum } from '../support/numbers.js';

/** As `Math.max`, for more values than a call can take. */
export function largest(values: readonly number[]): number {
  return values.reduce((top, value) => Math.max(top, value), -Infinity);
}

/** A logit of −∞ masks its option. */
export function softmax(logits: readonly number[]): number[] {
  const top = largest(logits);
  const weights = logits.map((logit) => Math.exp(logit - top));
  const total = sum(weights);
  return weights.map((weight) => weight / total);
}

export function logSumExp(logits: readonly number[]): number {
  const top = largest(logits);
  return top + Math.log(sum(logits.map((logit) => Math.exp(logit - top))));
}

/** The gradient of Σⱼ pⱼvⱼ by the logits: Σⱼ vⱼpⱼ(δᵢⱼ − pᵢ) = pᵢ(vᵢ − Σⱼ pⱼvⱼ). */
export function softmaxGradient(probabilities: readonly number[], values: readonly number[]): number[] {
  const expected = sum(probabilities.map((p, index) => p * values[index]));
  return probabilities.map((p, index) => p * (values[index] - expected));
}
