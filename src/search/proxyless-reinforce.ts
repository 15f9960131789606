/** Proxyless-R (Cai, Zhu and Han, 2019, section 3.3.2): REINFORCE on the reward accuracy × (latency / target)ʷ. */
import { z } from 'zod';
import type { Values } from '../estimators/objective.js';
import { reinforce } from '../estimators/reinforce.js';
import { expectedCost } from './expected.js';
import { allLogits, choiceLogits, descended, startingOptions, optionsSchema } from './logits.js';
import { routeOf, weightStep } from './objective.js';
import type { StepRule } from './strategy.js';

/** `baseline` is the running mean of the negated reward. */
const schema = z.strictObject({ options: optionsSchema, baseline: z.number().optional() });

/** Three forward passes take about as long as a step of the weights. */
const SAMPLES = 3;
const BASELINE_DECAY = 0.9;

/** w is −λ, so that the controller steers it, and a share of the budget has the price that it has in a loss. */
function rewardOf(accuracy: number, shareOfTarget: number, lambda: number): number {
  return accuracy * shareOfTarget ** -lambda;
}

/** Keeps the reward finite for an architecture that costs nothing. */
const LEAST_SHARE = 0.01;

export const proxylessReinforce: StepRule<z.infer<typeof schema>> = {
  schema,
  init: (space, _, prior) => ({ options: startingOptions(space, prior) }),
  step(state, context) {
    const { supernet, random, learning, tuning } = context;
    const logits = allLogits(state.options, context);
    const loss = weightStep(logits, context);
    if (!learning) return { state, loss };
    // The expected cost stands for the target. That scales all rewards of a step alike, and keeps them from
    // vanishing where λ is large and the budget far.
    const target = Math.max(LEAST_SHARE, expectedCost(learning.costs, logits.choices).value);
    function negatedReward(sample: Values): number {
      const { accuracy } = supernet.score(learning!.batch!, routeOf(sample, context));
      return -rewardOf(accuracy, Math.max(LEAST_SHARE, learning!.costOf(sample)) / target, learning!.lambda);
    }
    const { samples = SAMPLES } = tuning;
    // Other samples on the same images make a better baseline than earlier steps, whose images were others.
    const estimate = reinforce(
      logits,
      random,
      { loss: negatedReward },
      {
        samples,
        baseline: samples === 1 ? state.baseline : undefined,
      },
    );
    const { baseline = estimate.loss } = state;
    const hasBaseline = samples > 1 || state.baseline !== undefined;
    return {
      state: {
        options: hasBaseline ? descended(state.options, estimate.gradient, context) : state.options,
        baseline: estimate.loss + BASELINE_DECAY * (baseline - estimate.loss),
      },
      loss,
    };
  },
  logits: ({ options }) => choiceLogits(options),
  validates: true,
};
