/** Two-temperature pruning: deterministic masks, which stop learning once the target is reached (footnote 10). */
import { twoTemperatures } from '../estimators/relaxed-gates.js';
import type { GateRule } from './strategy.js';

export const twoTemperature: GateRule = {
  // tₛ = tₗ / 100, the best of the paper's Fig. 1.
  temperature: 0.01,
  // |N(0, ε)| as in App. A.1, but clear of 0, so that the first steps' noise closes nothing in a trained model.
  start: (random) => 1 + 0.1 * Math.abs(random.normal()),
  headStart: 5,
  sample: twoTemperatures,
  expected: twoTemperatures,
  freezes: true,
};
