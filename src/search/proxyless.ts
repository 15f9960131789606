/** ProxylessNAS (Cai, Zhu and Han, 2019): weight steps on one sampled path alternate with architecture steps. */
import { binaryGateGradient, pick, rescaled, type Objective } from '../estimators/binary-gates.js';
import { assign } from '../graph/derive.js';
import { expectedCost } from './expected.js';
import { choiceLogits, startingOptions, optionsSchema, updated, type Options } from './logits.js';
import { weightStep } from './objective.js';
import type { Learning, StepContext, StepRule } from './strategy.js';

/** Descends on Eq. 7, cross-entropy + λ · E[latency], both over the paths that take part in this step. */
function architectureStep(
  state: Options,
  { supernet, random, tuning }: StepContext,
  { batch, rates, costs, lambda }: Learning,
): Options {
  const logits = choiceLogits(state);
  const objective: Objective = {
    lossAndGradient(open, options) {
      const assignment = assign(supernet.graph, (decision) => open[decision]);
      const { loss, byOption } = supernet.differentiate(batch!, { assignment }, { options });
      return { loss, gradients: byOption };
    },
  };
  const { options, gradients } = binaryGateGradient(logits, random, objective, tuning.paths ?? 'two');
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
