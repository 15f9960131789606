import { mean, range, sum } from '../support/numbers.js';
import { lossAt } from './evaluation.js';
import {
  checked,
  checkFinite,
  checkSamples,
  weightedSum,
  type Estimate,
  type Logits,
  type Noise,
  type Objective,
} from './objective.js';
import { draw, probabilitiesOf } from './sampling.js';

export interface ReinforceOptions {
  /** Evaluations of the objective. By default 1. */
  samples?: number;
  /**
   * Subtracted from each loss. It must not depend on this step's samples. By default it is the mean loss of the
   * other samples, and 0 where there are none.
   */
  baseline?: number;
}

/** REINFORCE (Williams, 1992; ProxylessNAS, Eq. 8): the mean of (loss − baseline) · ∇log p. It is unbiased. */
export function reinforce(
  logits: Logits,
  noise: Noise,
  objective: Objective,
  { samples = 1, baseline }: ReinforceOptions = {},
): Estimate {
  checkSamples(samples, 1);
  checkFinite('baseline', baseline ?? 0);
  const probabilities = probabilitiesOf(checked(logits));
  const drawn = range(samples).map(() => draw(probabilities, noise));
  const losses = drawn.map((sample, index) => lossAt(objective, sample, index === samples - 1));
  const total = sum(losses);
  const others = (loss: number): number => (samples > 1 ? (total - loss) / (samples - 1) : 0);
  const signals = losses.map((loss) => (loss - (baseline ?? others(loss))) / samples);
  // By the logits, ∇log p is the sample less its probabilities.
  return {
    loss: mean(losses),
    gradient: weightedSum([...drawn, probabilities], [...signals, -sum(signals)]),
  };
}
