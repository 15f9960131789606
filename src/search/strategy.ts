import type { z } from 'zod';
import type { Batch } from '../data/batches.js';
import type { Values } from '../estimators/objective.js';
import type { Relaxed } from '../estimators/relaxed-gates.js';
import type { Assignment, Graph, Weights } from '../graph/ir.js';
import { FIXED_AFTER_SEARCH, positive, whole } from '../support/options.js';
import type { Random } from '../support/random.js';
import type { Trainer } from '../train/trainer.js';
import type { GateState, Gating } from './gating.js';
import type { PathCosts } from './neighbours.js';

export type Supernet = Pick<Trainer, 'graph' | 'score' | 'differentiate'>;

/** The options that several strategies take. One that a single strategy takes is in that strategy's file. */
export const sharedOptions = {
  temperature: positive
    .optional()
    .describe(
      'Of a relaxation, at the start [default: 0.3 for figs, 0.01 for two-temperature, 0.5 for rebar, else 1]',
    )
    .meta(FIXED_AFTER_SEARCH),
  archEvery: whole(1)
    .optional()
    .describe(
      'Steps of the weights for each step on validation images, in proxyless, its kin and pdas [default: 1]',
    )
    .meta(FIXED_AFTER_SEARCH),
  samples: whole(1, 1000)
    .optional()
    .describe('Architectures judged in a step [default: 3 for proxyless-reinforce, 2 for pdas]')
    .meta(FIXED_AFTER_SEARCH),
};

/** Their values, with those of a strategy's `Own`. Each strategy has its own defaults for them. */
export type Tuning<Own extends z.ZodRawShape = Record<never, never>> = Partial<
  z.output<z.ZodObject<typeof sharedOptions & Own>>
>;

/** What a step after the warm-up knows. Costs are shares of the budget. */
export interface Learning {
  /** From the validation split, for a rule that `validates`. */
  batch?: Batch;
  /** The share of the steps after the warm-up that are done. */
  progress: number;
  /** For the logits of choices and of gates. */
  rates: { choices: number; gates: number };
  /** What a whole budget of cost adds to the loss. */
  lambda: number;
  costs: PathCosts;
  /** The gradient of the expected cost of these paths by each gate's logit. */
  costByGate(assignment: Assignment): Float32Array;
  costOf(sample: Values): number;
}

export interface StepContext {
  supernet: Supernet;
  /** From the training split, for the weights. */
  batch: Batch;
  rate: number;
  random: Random;
  tuning: Tuning;
  /** Present where the rule draws the gates itself. It updates their state in place. */
  gates?: { gating: Gating; state: GateState };
  /** Absent where only the weights learn: in the warm-up, and between the architecture steps of `archEvery`. */
  learning?: Learning;
}

/** A way to take the steps of a search. Its state is JSON, so that a checkpoint can hold it. */
export interface StepRule<State = unknown> {
  schema: z.ZodType<State>;
  /** `prior` holds the logits to start from, by decision and option, where they are not all alike. */
  init(space: Graph, tuning: Tuning, prior?: number[][]): State;
  step(state: State, context: StepContext): { state: State; loss: number };
  /** By decision and option. The budget's repair step turns them into an assignment. */
  logits(state: State): number[][];
  /** Whether it judges architectures on validation images, in a pass of their own. */
  validates?: boolean;
  /** Whether a pass runs all candidates at once. */
  mixes?(tuning: Tuning): boolean;
  /** The weights with whatever else the rule has scaled the outputs by. */
  folded?(state: State, graph: Graph, weights: Weights, tuning: Tuning): Weights;
}

/** A way to learn gates, as functions of their logits. A higher logit keeps its gate longer. */
export interface GateRule {
  /** The default of `--temperature`. */
  temperature: number;
  start(random: Random): number;
  /** In a trained model, the most that a gate's worth adds to its start. A rule with noise feels that worth anyway. */
  headStart?: number;
  /** How far a logit can move in a whole search, where the usual distance is too far. */
  travel?: number;
  /** The mask in the task's loss. Without one, the strategy's `StepRule` draws the gates and updates them. */
  sample?(logits: Float32Array, temperature: number, random: Random): Relaxed;
  /** The mask in the cost. */
  expected(logits: Float32Array, temperature: number): Relaxed;
  /** Whether the gates stop learning once they fit the budget. */
  freezes: boolean;
}

/** An order of the gates that is not learned. A higher score keeps its gate longer. */
export interface Ranking {
  scores(gating: Gating, magnitudes: Float32Array, random: Random): Float32Array;
  /** It means nothing on fresh weights. */
  needsTraining?: boolean;
  /** In a space, it starts from the MobileNetV2-like member rather than the largest. */
  isPlain?: boolean;
}

/** Choices that no `rule` learns are drawn at random. */
export interface Strategy {
  rule?: StepRule;
  gates?: GateRule;
  ranking?: Ranking;
}

export const DECISIONS = ['choices', 'channels', 'both'] as const;
export type Decisions = (typeof DECISIONS)[number];

/** A strategy as it is offered. What it does not decide in a run is held at its largest. */
export interface StrategyEntry extends Strategy {
  /** What it can decide. The default is the first that the graph has. */
  decides: Decisions[];
  /** The options that it takes. They join those of `search`, and of `prune` where it decides channels. */
  options?: z.ZodRawShape;
  /** The part of a supernet whose choices it can learn. It throws where there is none. */
  narrowed?(space: Graph): Graph;
  /** It judges architectures by their accuracy. */
  needsLabels?: boolean;
  leastSamples?: number;
}

/** Whether a strategy trains before it decides. `isTrained` tells that the weights are trained already. */
export function hasSearch({ ranking }: Strategy, isTrained: boolean): boolean {
  return !ranking || (ranking.needsTraining === true && !isTrained);
}
