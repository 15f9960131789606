/** A supernet as the objective of an estimator. */
import type { Objective, SmoothObjective, Values } from '../estimators/objective.js';
import { draw, probabilitiesOf } from '../estimators/sampling.js';
import { assign } from '../graph/derive.js';
import { liveOps, type Assignment } from '../graph/ir.js';
import { argMax, range } from '../support/numbers.js';
import type { Gradients, Route, Wanted } from '../train/trainer.js';
import { masksOn } from './gates.js';
import type { Trace } from './logits.js';
import type { StepContext } from './strategy.js';

/** A path with less weight is not run. Its values would be lost in rounding, and could be slow denormals. */
const LEAST_WEIGHT = 1e-6;

export function routeOf(
  { choices, gates: open }: Values,
  { supernet: { graph }, gates }: StepContext,
): Route {
  const assignment = assign(graph, (decision) => argMax(choices[decision]));
  const mixture = graph.decisions.flatMap(({ name }, decision) => {
    const row = choices[decision];
    if (row.includes(1)) return [];
    const kept = row.map((weight, option) =>
      weight < LEAST_WEIGHT && option !== assignment[name] ? 0 : weight,
    );
    return [[name, kept] as const];
  });
  return {
    assignment,
    mixture: Object.fromEntries(mixture),
    masks: gates && masksOn(gates, Float32Array.from(open), assignment),
  };
}

/** One pass on the step's training images, with the gradient by each gate: 0 for one that did not run. */
export function traced(
  route: Route,
  wanted: Wanted,
  { supernet, batch, gates }: StepContext,
): Gradients & { trace: Trace; byGate: number[] } {
  const result = supernet.differentiate(batch, route, wanted);
  const byGate = gates?.gating.gather(result.byMask);
  return {
    ...result,
    trace: { assignments: [route.assignment], byGate },
    byGate: Array.from(byGate ?? [], (slope) => slope || 0),
  };
}

/** The trace with one more path, which only ran forward. The loss there depends on its gates too. */
function withPath(trace: Trace, assignment: Assignment, { supernet, gates }: StepContext): Trace {
  if (!gates) return trace;
  const live = new Set(liveOps(supernet.graph, assignment).flatMap(({ inputs }) => inputs));
  const zeros = [...gates.gating.masksOf(new Float32Array(gates.gating.count))];
  const onPath = gates.gating.gather(new Map(zeros.filter(([name]) => live.has(name))));
  const byGate = trace.byGate!.map((slope, gate) => (Number.isNaN(slope) ? onPath[gate] : slope));
  return { assignments: [...trace.assignments, assignment], byGate };
}

/** The loss on the step's training images. The evaluation at the drawn sample also trains the weights. */
export class TrainingObjective implements Objective, SmoothObjective {
  /** Of the drawn sample, once that has run, and of the samples whose loss it is compared with. */
  trace!: Trace;
  private readonly compared: Assignment[] = [];

  constructor(private readonly context: StepContext) {}

  loss(sample: Values, isDrawn: boolean): number {
    const { supernet, batch } = this.context;
    if (isDrawn) return this.pass(sample, true).loss;
    const route = routeOf(sample, this.context);
    this.compared.push(route.assignment);
    return supernet.score(batch, route).loss;
  }

  lossAndGradient(sample: Values, isDrawn: boolean): { loss: number; gradient: Values } {
    const options = sample.choices.map(({ length }) => range(length));
    const { loss, byOption, byGate } = this.pass(sample, isDrawn, options);
    return { loss, gradient: { choices: byOption, gates: byGate } };
  }

  private pass(sample: Values, isDrawn: boolean, options?: number[][]): ReturnType<typeof traced> {
    const rate = isDrawn ? this.context.rate : undefined;
    const result = traced(routeOf(sample, this.context), { rate, options, factors: true }, this.context);
    if (isDrawn)
      this.trace = this.compared.reduce((trace, each) => withPath(trace, each, this.context), result.trace);
    return result;
  }
}

/** Trains the weights of one architecture, drawn from the logits. */
export function weightStep(logits: Values, context: StepContext): number {
  const { supernet, batch, rate, random } = context;
  const route = routeOf(draw(probabilitiesOf(logits), random), context);
  return supernet.differentiate(batch, route, { rate }).loss;
}
