/** ProxylessNAS (Cai, Zhu and Han, 2019): weight steps on one sampled path alternate with architecture steps. */
import { z } from 'zod';
import {
  binaryGateGradient,
  PATH_MODES,
  pick,
  rescaled,
  type Objective,
} from '../estimators/binary-gates.js';
import type { Values } from '../estimators/objective.js';
import { reinforce } from '../estimators/reinforce.js';
import { assign } from '../graph/derive.js';
import { FIXED_AFTER_SEARCH, oneOf } from '../support/options.js';
import { expectedCost } from './expected.js';
import {
  allLogits,
  choiceLogits,
  descended,
  optionsSchema,
  startingOptions,
  updated,
  type Options,
} from './logits.js';
import { routeOf, weightStep } from './objective.js';
import { sharedOptions, type Learning, type StepContext, type StepRule, type Tuning } from './strategy.js';

export const proxylessOptions = {
  paths: oneOf(PATH_MODES)
    .default('two')
    .describe('Paths of each choice in an architecture step of proxyless')
    .meta(FIXED_AFTER_SEARCH),
  archEvery: sharedOptions.archEvery,
};

/** Descends on Eq. 7, cross-entropy + λ · E[latency], both over the paths that take part in this step. */
function architectureStep(
  state: Options,
  { supernet, random, tuning }: StepContext,
  { batch, rates, costs, lambda }: Learning,
): Options {
  const { paths = 'two' }: Tuning<typeof proxylessOptions> = tuning;
  const logits = choiceLogits(state);
  const objective: Objective = {
    lossAndGradient(open, options) {
      const assignment = assign(supernet.graph, (decision) => open[decision]);
      const { loss, byOption } = supernet.differentiate(batch!, { assignment }, { options });
      return { loss, gradients: byOption };
    },
  };
  const { options, gradients } = binaryGateGradient(logits, random, objective, paths);
  const masked = logits.map((row, decision) =>
    row.map((logit, option) => (options[decision].includes(option) ? logit : -Infinity)),
  );
  const cost = expectedCost(costs, masked);
  return state.map((before, decision) => {
    const taking = options[decision];
    const after = [...before];
    taking.forEach((option, index) => {
      after[option] = updated(
        before[option],
        gradients[decision][index] + lambda * cost.gradients[decision][option],
        rates.choices,
      );
    });
    const row = rescaled(
      logits[decision],
      taking,
      pick(after, taking).map(({ logit }) => logit),
    );
    return after.map((path, option) => ({ ...path, logit: row[option] }));
  });
}

export const proxyless: StepRule<Options> = {
  schema: optionsSchema,
  init: (space, _, prior) => startingOptions(space, prior),
  step(state, context) {
    const loss = weightStep({ choices: choiceLogits(state), gates: [] }, context);
    return { state: context.learning ? architectureStep(state, context, context.learning) : state, loss };
  },
  logits: choiceLogits,
  validates: true,
};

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

/** Proxyless-R (section 3.3.2): REINFORCE on the reward accuracy × (latency / target)ʷ. */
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
