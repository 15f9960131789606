/** The logits of choices and gates as a step rule keeps them, and their descent. */
import { z } from 'zod';
import { adamStep, NO_MOMENTS } from '../estimators/adam.js';
import type { Values } from '../estimators/objective.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { mean } from '../support/numbers.js';
import { expectedCost } from './expected.js';
import { descend } from './gates.js';
import type { Learning, StepContext } from './strategy.js';

export const momentsSchema = z.strictObject({
  square: z.number().nonnegative(),
  steps: z.int().nonnegative(),
});
/** By decision and option: the logit α, with Adam's running square of its gradient and the number of its updates. */
export const optionsSchema = z.array(z.array(momentsSchema.extend({ logit: z.number() })));
export type Options = z.infer<typeof optionsSchema>;
type Option = Options[number][number];

export function levelLogits({ decisions }: Graph, logit = 0): number[][] {
  return decisions.map(({ options }) => options.map(() => logit));
}

export function withPriors(graph: Graph, logits = levelLogits(graph)): number[][] {
  return logits.map((row, decision) =>
    row.map((logit, option) => logit + (graph.decisions[decision].prior?.[option] ?? 0)),
  );
}

export function startingOptions(space: Graph, logits = levelLogits(space)): Options {
  return logits.map((row) => row.map((logit) => ({ logit, ...NO_MOMENTS })));
}

export function choiceLogits(options: Options): number[][] {
  return options.map((row) => row.map(({ logit }) => logit));
}

export function allLogits(options: Options, { gates }: StepContext): Values {
  return { choices: choiceLogits(options), gates: [...(gates?.state.logits ?? [])] };
}

/** Adam has no momentum here, which would carry a comparison with one path over to the next partner. */
export function updated(option: Option, gradient: number, rate: number): Option {
  const { moments, fall } = adamStep(option, gradient, rate);
  return { logit: option.logit - fall, ...moments };
}

/** The paths that an estimate rests on, and a number for each gate that is NaN off all of them. */
export interface Trace {
  assignments: Assignment[];
  byGate?: Float32Array;
}

/** Adds the exact gradient of λ · E[cost] to an estimate of the task's. Gates that did not run get NaN. */
export function withCost(gradient: Values, options: Options, learning: Learning, trace: Trace): Values {
  const { lambda, costs } = learning;
  const byOption = expectedCost(costs, choiceLogits(options)).gradients;
  const byPath = trace.byGate ? trace.assignments.map((each) => learning.costByGate(each)) : [];
  return {
    choices: gradient.choices.map((row, d) =>
      row.map((slope, option) => slope + lambda * byOption[d][option]),
    ),
    gates: gradient.gates.map((slope, gate) =>
      Number.isNaN(trace.byGate![gate]) ? NaN : slope + lambda * mean(byPath.map((byGate) => byGate[gate])),
    ),
  };
}

/** One step of Adam. The gates move in place. */
export function descended(options: Options, gradient: Values, { gates, learning }: StepContext): Options {
  const { rates } = learning!;
  if (gates) descend(gates.state, gradient.gates, rates.gates);
  return options.map((row, d) =>
    row.map((option, index) => updated(option, gradient.choices[d][index], rates.choices)),
  );
}
