/** SparseMixer (Liu, Gao and Chen, 2023): each choice is a layer of experts that gives ω · π_D · f_D(x). */
import { z } from 'zod';
import type { Values } from '../estimators/objective.js';
import { sigmoid } from '../estimators/relaxed-gates.js';
import { softmax } from '../estimators/softmax.js';
import { maskedSoftmax, MIXER_RULES, sparseMixer as estimate } from '../estimators/sparse-mixer.js';
import type { Graph } from '../graph/ir.js';
import { argMax, sum } from '../support/numbers.js';
import { FIXED_AFTER_SEARCH, notNegative, oneOf } from '../support/options.js';
import type { LayerMasks } from '../train/masking.js';
import { expertsOf, originsOf, scaledOutputs, type Expert } from './experts.js';
import {
  allLogits,
  choiceLogits,
  descended,
  levelLogits,
  optionsSchema,
  startingOptions,
  withCost,
  type Trace,
} from './logits.js';
import { routeOf, traced } from './objective.js';
import type { StepContext, StepRule, Tuning } from './strategy.js';

export const sparseMixerOptions = {
  mixerRule: oneOf(MIXER_RULES)
    .optional()
    .describe('How sparsemixer estimates its gradient [default: mixed]')
    .meta(FIXED_AFTER_SEARCH),
  jitter: notNegative
    .optional()
    .describe("Reach of sparsemixer's masked softmax; 1 masks nothing [default: 0.1]")
    .meta(FIXED_AFTER_SEARCH),
};
type Own = Tuning<typeof sparseMixerOptions>;

/** `omega` has a factor for each channel of each choice's node. */
const schema = z.strictObject({ options: optionsSchema, omega: z.record(z.string(), z.array(z.number())) });
type State = z.infer<typeof schema>;

/** The mask's reach grows with the logits' level. From here, an expert drops out at a 15th of the best one's odds. */
const LEVEL = 15;

function gainsOf({ sites }: Expert, share: number, omega: State['omega']): [string, Float32Array][] {
  return sites.flatMap(({ choice, weights }) =>
    weights.map((name): [string, Float32Array] => [
      name,
      Float32Array.from(omega[choice], (each) => share * each),
    ]),
  );
}

/**
 * The one pass of a step. It trains the weights and ω, and gives the gradient by each live expert's share, and
 * `byFactor`, that by the π in its weights. An expert with no layer to fold a factor into, and a gate, have ω = 1 / π,
 * so that they run here as in the derived network.
 */
function mixedPass(
  sample: Values,
  { options: logits, omega: before }: State,
  context: StepContext,
): { loss: number; gradient: Values; omega: State['omega']; trace: Trace; byFactor: number[] } {
  const { graph } = context.supernet;
  const { jitter }: Own = context.tuning;
  const live = sample.choices.map((row, decision) => {
    const option = argMax(row);
    const expert = expertsOf(graph)[decision][option];
    const chance = maskedSoftmax(choiceLogits(logits)[decision], jitter)[option];
    // The mid-point rule halves either the weights or the output.
    return { option, expert, chance, share: row[option], gain: expert.scalesOutput ? chance : row[option] };
  });
  const choices = sample.choices.map((row, d) => row.map((share) => share / live[d].gain));
  const gains: LayerMasks = new Map(live.flatMap(({ expert, gain }) => gainsOf(expert, gain, before)));
  const options = live.map(({ expert, option }) => (expert.scalesOutput ? [option] : []));
  const odds = Array.from(context.gates?.state.logits ?? [], sigmoid);
  const gates = sample.gates.map((share, gate) => share && share / odds[gate]);
  const route = { ...routeOf({ choices, gates }, context), gains, origins: originsOf(graph) };
  const { loss, byOption, byGain, byGate, trace } = traced(route, { rate: context.rate, options }, context);
  const omega = { ...before };
  const byFactor = live.map(({ expert, share, gain }) => {
    let total = 0;
    for (const { choice, weights } of expert.sites) {
      omega[choice] = before[choice].map((factor, channel) => {
        const slope = weights.reduce((all, name) => all + (byGain.get(name)?.[channel] ?? 0), 0);
        total += slope * factor;
        return factor - context.rate * gain * slope;
      });
    }
    return (total * gain) / share;
  });
  const byShare = live.map(({ expert, chance }, d) =>
    expert.scalesOutput ? byOption[d][0] / chance : byFactor[d],
  );
  const byChoice = sample.choices.map((row, d) => row.map((weight) => (weight > 0 ? byShare[d] : 0)));
  return {
    loss,
    gradient: { choices: byChoice, gates: byGate.map((slope, gate) => slope / odds[gate]) },
    omega,
    trace,
    byFactor,
  };
}

/** The routing, and the part through the factor π, which is the same slopes of π times `byFactor`. */
function taskGradient(routing: Values, { gradient, byFactor }: ReturnType<typeof mixedPass>): Values {
  return {
    choices: routing.choices.map((row, d) => {
      const byShare = sum(gradient.choices[d]);
      return row.map((slope) => slope && slope * (1 + byFactor[d] / byShare));
    }),
    gates: routing.gates,
  };
}

function unitOmega(space: Graph): State['omega'] {
  const sites = expertsOf(space).flatMap((row) => row.flatMap(({ sites }) => sites));
  return Object.fromEntries(
    sites.map(({ choice, weights }) => [choice, new Array<number>(space.weights[weights[0]][0]).fill(1)]),
  );
}

export const sparseMixer: StepRule<State> = {
  schema,
  // No prior: its masked softmax would never draw an option that starts behind.
  init: (space) => ({ options: startingOptions(space, levelLogits(space, LEVEL)), omega: unitOmega(space) }),
  step(state, context) {
    const { random, learning } = context;
    const { mixerRule: rule, jitter }: Own = context.tuning;
    let pass!: ReturnType<typeof mixedPass>;
    const estimated = estimate(
      allLogits(state.options, context),
      random,
      { lossAndGradient: (sample) => (pass = mixedPass(sample, state, context)) },
      { rule, jitter },
    );
    const gradient = taskGradient(estimated.routing, pass);
    // The cost is that of the plain softmax, so that a price can bring a masked expert back.
    const options = learning
      ? descended(state.options, withCost(gradient, state.options, learning, pass.trace), context)
      : state.options;
    return { state: { options, omega: pass.omega }, loss: estimated.loss };
  },
  logits: ({ options }) => choiceLogits(options),
  folded({ options, omega }, graph, given, tuning: Own) {
    const weights = new Map(given);
    choiceLogits(options).forEach((row, decision) => {
      const [masked, plain] = [maskedSoftmax(row, tuning.jitter), softmax(row)];
      // The budget may still call for a masked expert, which a share of 0 would silence.
      expertsOf(graph)[decision].forEach((expert, option) => {
        for (const [name, gain] of gainsOf(expert, masked[option] || plain[option], omega))
          weights.set(name, scaledOutputs(weights.get(name)!, gain));
      });
    });
    return weights;
  },
};
