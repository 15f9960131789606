/** FiGS (Chaudhuri et al., 2020): sampled masks in the task's loss, and their probabilities π in the cost (Eq. 6). */
import { logisticSigmoid, tempered } from '../estimators/relaxed-gates.js';
import type { GateRule } from './strategy.js';

export const figs: GateRule = {
  // The paper's 0.001 gives a gate a gradient about once in a thousand steps.
  temperature: 0.3,
  start: () => 2.5,
  sample: logisticSigmoid,
  expected: (logits) => tempered(logits, 1),
  freezes: false,
};
