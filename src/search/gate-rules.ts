/** The ways to learn gates. */
import { logisticSigmoid, tempered, twoTemperatures } from '../estimators/relaxed-gates.js';
import type { GateRule } from './strategy.js';

/** FiGS (Chaudhuri et al., 2020): sampled masks in the task's loss, and their probabilities π in the cost (Eq. 6). */
export const figs: GateRule = {
  // The paper's 0.001 gives a gate a gradient about once in a thousand steps.
  temperature: 0.3,
  start: () => 2.5,
  sample: logisticSigmoid,
  expected: (logits) => tempered(logits, 1),
  freezes: false,
};

/** Two-temperature pruning: deterministic masks, which stop learning once the target is reached (footnote 10). */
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

/** For a rule that draws its gates as Bernoulli variables. They start nearly open, as in FiGS. */
export const drawnGates: GateRule = {
  temperature: 1,
  start: () => 2.5,
  expected: (logits) => tempered(logits, 1),
  freezes: false,
};

/** Without a gradient, one loss has to speak for thousands of gates. Long steps would close them at random. */
export const scoredGates: GateRule = { ...drawnGates, headStart: 4, travel: 12 };
