/** Strategies whose papers train the decisions and the weights on one objective: both learn from the same batch. */
import { z } from 'zod';
import { arm as armEstimate } from '../estimators/arm.js';
import { gappedStraightThrough } from '../estimators/gst.js';
import { annealed, gumbelSoftmax } from '../estimators/gumbel.js';
import type { Estimate, Values } from '../estimators/objective.js';
import { rebar as rebarEstimate, startRebar, type RebarState } from '../estimators/rebar.js';
import {
  allLogits,
  choiceLogits,
  descended,
  startingOptions,
  momentsSchema,
  optionsSchema,
  withCost,
  type Options,
} from './logits.js';
import { TrainingObjective, weightStep } from './objective.js';
import type { StepContext, StepRule, Tuning } from './strategy.js';

/** `Own` is what the estimator remembers between steps. */
interface Estimator<Own> extends Pick<StepRule, 'mixes'> {
  own?: { schema: z.ZodType<Own>; start(tuning: Tuning): Own };
  estimate(
    logits: Values,
    objective: TrainingObjective,
    context: StepContext,
    own?: Own,
  ): Estimate & { state?: Own };
}

function jointly<Own>({
  own,
  mixes,
  ...estimator
}: Estimator<Own>): StepRule<{ options: Options; own?: Own }> {
  return {
    schema: z.strictObject({ options: optionsSchema, own: (own?.schema ?? z.never()).optional() }),
    init: (space, tuning, prior) => ({
      options: startingOptions(space, prior),
      ...(own && { own: own.start(tuning) }),
    }),
    step(state, context) {
      const logits = allLogits(state.options, context);
      if (!context.learning) return { state, loss: weightStep(logits, context) };
      const objective = new TrainingObjective(context);
      const { loss, gradient, state: next } = estimator.estimate(logits, objective, context, state.own);
      const whole = withCost(gradient, state.options, context.learning, objective.trace);
      return {
        state: { options: descended(state.options, whole, context), ...(next && { own: next }) },
        loss,
      };
    },
    logits: ({ options }) => choiceLogits(options),
    mixes,
  };
}

/** The paper's schedule falls from 1 to 0.5. */
const GUMBEL = { first: 1, lastShare: 0.5 };

function gumbelRule(hard: boolean): StepRule {
  return jointly({
    estimate(logits, objective, { random, tuning, learning }) {
      const { temperature: first = GUMBEL.first, finalTemperature: last = GUMBEL.lastShare * first } = tuning;
      return gumbelSoftmax(logits, random, objective, {
        hard,
        temperature: annealed(first, last, learning!.progress),
      });
    },
    mixes: () => !hard,
  });
}

export const gumbel = gumbelRule(false);
export const gumbelStraightThrough = gumbelRule(true);

export const gst: StepRule = jointly({
  estimate(logits, objective, { random, tuning, learning }) {
    const { temperature: first = 1, finalTemperature: last = first, gap, soft } = tuning;
    const temperature = annealed(first, last, learning!.progress);
    return gappedStraightThrough(logits, random, objective, { temperature, gap, hard: !soft });
  },
  mixes: ({ soft }) => soft === true,
});

export const arm: StepRule = jointly({
  estimate: (logits, objective, { random }) => armEstimate(logits, random, objective),
});

/** Tuning the temperature takes one more pass through all candidates. */
const TEMPERATURE_EVERY = 8;

export const rebar: StepRule = jointly<RebarState>({
  own: {
    schema: z.strictObject({
      eta: z.number(),
      temperature: z.number().positive(),
      baselines: z.strictObject({ hard: z.number(), soft: z.number() }).optional(),
      moments: z.strictObject({ eta: momentsSchema, temperature: momentsSchema }),
    }),
    start: ({ temperature }) => startRebar({ temperature }),
  },
  estimate: (logits, objective, { random }, own) =>
    rebarEstimate(logits, random, objective, own, { temperatureEvery: TEMPERATURE_EVERY }),
  mixes: () => true,
});
