/** Strategies whose papers train the decisions and the weights on one objective: both learn from the same batch. */
import { z } from 'zod';
import { arm as armEstimate } from '../estimators/arm.js';
import { gappedStraightThrough } from '../estimators/gst.js';
import { annealed, gumbelSoftmax } from '../estimators/gumbel.js';
import type { Estimate, Values } from '../estimators/objective.js';
import { rebar as rebarEstimate, startRebar, type RebarState } from '../estimators/rebar.js';
import { FIXED_AFTER_SEARCH, flag, positive, real } from '../support/options.js';
import {
  allLogits,
  choiceLogits,
  descended,
  momentsSchema,
  optionsSchema,
  startingOptions,
  withCost,
  type Options,
} from './logits.js';
import { TrainingObjective, weightStep } from './objective.js';
import { sharedOptions, type StepContext, type StepRule, type Tuning } from './strategy.js';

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

export const gumbelOptions = {
  temperature: sharedOptions.temperature,
  finalTemperature: positive
    .optional()
    .describe('What it is annealed to [default: half of it for gumbel and gumbel-st, all of it for gst]')
    .meta(FIXED_AFTER_SEARCH),
};

/** The paper's schedule falls from 1 to 0.5. */
const GUMBEL = { first: 1, lastShare: 0.5 };

function gumbelRule(hard: boolean): StepRule {
  return jointly({
    estimate(logits, objective, { random, tuning, learning }) {
      const {
        temperature: first = GUMBEL.first,
        finalTemperature: last = GUMBEL.lastShare * first,
      }: Tuning<typeof gumbelOptions> = tuning;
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

const GAP = 'a number of 0 or more, or "expected"';

export const gstOptions = {
  ...gumbelOptions,
  gap: z
    .union([real(GAP, (value) => value >= 0), z.literal('expected')], { error: GAP })
    .optional()
    .describe('Least lead of the drawn option in gst: a number, or expected [default: 1]')
    .meta(FIXED_AFTER_SEARCH),
  soft: flag
    .optional()
    .describe('Let gst run its soft sample, and so every candidate')
    .meta(FIXED_AFTER_SEARCH),
};

export const gst: StepRule = jointly({
  estimate(logits, objective, { random, tuning, learning }) {
    const {
      temperature: first = 1,
      finalTemperature: last = first,
      gap,
      soft,
    }: Tuning<typeof gstOptions> = tuning;
    const temperature = annealed(first, last, learning!.progress);
    return gappedStraightThrough(logits, random, objective, { temperature, gap, hard: !soft });
  },
  mixes: ({ soft }: Tuning<typeof gstOptions>) => soft === true,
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
