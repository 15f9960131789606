/** Masks for binary gates that can be differentiated by their logits. */
import type { Random } from '../support/random.js';

export interface Relaxed {
  /** In 0..1. */
  values: Float32Array;
  /** What stands for ∂value/∂logit in the chain rule. */
  slopes: Float32Array;
}

export function sigmoid(x: number): number {
  return 1 / (1 + Math.exp(-x));
}

/** σ(logit / temperature), with its true slope. */
export function tempered(logits: Float32Array, temperature: number): Relaxed {
  const values = logits.map((logit) => sigmoid(logit / temperature));
  return { values, slopes: values.map((value) => (value * (1 - value)) / temperature) };
}

/** FiGS (Chaudhuri et al., 2020, section 3.1): m = σ((ν + ℓ) / τ), with ℓ from the logistic distribution. */
export function logisticSigmoid(logits: Float32Array, temperature: number, random: Random): Relaxed {
  const noisy = logits.map((logit) => {
    const uniform = random.uniform();
    return logit + Math.log(uniform / (1 - uniform));
  });
  return tempered(noisy, temperature);
}

/**
 * Two-temperature pruning (Colombo and Gao, 2021, Eqs. 6 and 7): the nearly binary σ(tₗw) in the forward pass, and the
 * slope of σ(tₛw) in the backward pass. A logit is tₛw, and `temperature` is tₛ / tₗ.
 */
export function twoTemperatures(logits: Float32Array, temperature: number): Relaxed {
  return { values: tempered(logits, temperature).values, slopes: tempered(logits, 1).slopes };
}
