/** PDAS, Alg. 1: the same few architectures train the weights, and are then ranked on validation images. */
import { z } from 'zod';
import { sliceOf, type Batch } from '../data/batches.js';
import type { Values } from '../estimators/objective.js';
import { startPdas, updatedPdas, type PdasState } from '../estimators/pdas.js';
import { sigmoid } from '../estimators/relaxed-gates.js';
import { draw } from '../estimators/sampling.js';
import { softmax } from '../estimators/softmax.js';
import { mean, range } from '../support/numbers.js';
import { levelLogits } from './logits.js';
import { routeOf, weightStep } from './objective.js';
import type { StepContext, StepRule } from './strategy.js';

const rows = z.array(z.array(z.number()));
/** Of the choices. The gates keep θ as their logits, and their trail as their means. */
const schema = z.strictObject({
  probabilities: rows,
  adaptation: z.strictObject({ rate: z.number().nonnegative(), gamma: z.number(), trail: rows }).optional(),
});
type State = z.infer<typeof schema>;

/** Batch norm needs this many images. */
const LEAST_PART = 2;

function logitsOf({ probabilities }: State): number[][] {
  return probabilities.map((row) => row.map(Math.log));
}

function partOf(batch: Batch, part: number, parts: number): Batch {
  const count = batch.labels.length;
  if (count < LEAST_PART * parts) return batch;
  return sliceOf(batch, Math.floor((part * count) / parts), Math.floor(((part + 1) * count) / parts));
}

function unpacked({ probabilities, adaptation }: State, logits: Values, { gates }: StepContext): PdasState {
  if (!adaptation) return startPdas(logits);
  return {
    ...adaptation,
    probabilities: { choices: probabilities, gates: logits.gates.map(sigmoid) },
    trail: { choices: adaptation.trail, gates: [...(gates?.state.means ?? [])] },
  };
}

export const pdas: StepRule<State> = {
  schema,
  init: (space, _, prior = levelLogits(space)) => ({ probabilities: prior.map(softmax) }),
  step(state, context) {
    const { supernet, batch, rate, random, gates, learning, tuning } = context;
    const logits = { choices: logitsOf(state), gates: [...(gates?.state.logits ?? [])] };
    if (!learning) return { state, loss: weightStep(logits, context) };
    const before = unpacked(state, logits, context);
    const samples = range(tuning.samples ?? 2).map(() => draw(before.probabilities, random));
    const routes = samples.map((sample) => routeOf(sample, context));
    // Eq. 2 is a mean over the samples. Each takes its share of the batch, so the step costs what one path does.
    const losses = routes.map(
      (route, index) =>
        supernet.differentiate(partOf(batch, index, routes.length), route, { rate: rate / routes.length })
          .loss,
    );
    const judged = routes.map(
      (route, index) =>
        supernet.score(learning.batch!, route).loss + learning.lambda * learning.costOf(samples[index]),
    );
    if (!judged.every(Number.isFinite)) return { state, loss: NaN };
    const { probabilities, trail, ...adaptation } = updatedPdas(before, samples, judged);
    gates?.state.logits.set(probabilities.gates.map((open) => Math.log(open / (1 - open))));
    gates?.state.means.set(trail.gates);
    return {
      state: { probabilities: probabilities.choices, adaptation: { ...adaptation, trail: trail.choices } },
      loss: mean(losses),
    };
  },
  logits: logitsOf,
  validates: true,
};
