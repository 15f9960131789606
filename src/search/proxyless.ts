/** ProxylessNAS (Cai, Zhu and Han, 2019): weight steps on one sampled path alternate with architecture steps. */
import { z } from 'zod';
import { binaryGateGradient, pick, rescaled, type Objective } from '../estimators/binary-gates.js';
import { softmax } from '../estimators/softmax.js';
import { assign } from '../graph/derive.js';
import { expectedCost } from './expected.js';
import type { PathRule, StepContext } from './strategy.js';

/** One option's logit α, with Adam's running square of its gradient and the number of its updates. */
const pathSchema = z.strictObject({
  logit: z.number(),
  square: z.number().nonnegative(),
  steps: z.int().nonnegative(),
});
const schema = z.array(z.array(pathSchema));
type Path = z.infer<typeof pathSchema>;
type State = z.infer<typeof schema>;

const BETA = 0.999;
const EPSILON = 1e-8;

/** Adam without momentum, which would carry a comparison with one path over to the next partner. */
function updated({ logit, square, steps }: Path, gradient: number, rate: number): Path {
  const next = BETA * square + (1 - BETA) * gradient ** 2;
  const size = Math.sqrt(next / (1 - BETA ** (steps + 1))) + EPSILON;
  return { logit: logit - (rate * gradient) / size, square: next, steps: steps + 1 };
}

function logitsOf(state: State): number[][] {
  return state.map((paths) => paths.map(({ logit }) => logit));
}

/** Descends on Eq. 7, cross-entropy + λ · E[latency], both over the paths that take part in this step. */
function architectureStep(
  state: State,
  { supernet, random }: StepContext,
  { batch, rate, costs, lambda, paths }: NonNullable<StepContext['architecture']>,
): State {
  const logits = logitsOf(state);
  const objective: Objective = {
    lossAndGradient(open, options) {
      const assignment = assign(supernet.graph, (decision) => open[decision]);
      const { loss, byOption } = supernet.differentiate(batch, { assignment }, { options });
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
        rate,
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

export const proxyless: PathRule<State> = {
  schema,
  init: (space) =>
    space.decisions.map(({ options }) => options.map(() => ({ logit: 0, square: 0, steps: 0 }))),
  step(state, context) {
    const { supernet, batch, rate, random, architecture } = context;
    const logits = logitsOf(state);
    const assignment = assign(supernet.graph, (decision) => random.categorical(softmax(logits[decision])));
    const { loss } = supernet.differentiate(batch, { assignment }, { rate });
    return { state: architecture ? architectureStep(state, context, architecture) : state, loss };
  },
  logits: logitsOf,
};
