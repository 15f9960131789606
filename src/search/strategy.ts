import type { z } from 'zod';
import type { Batch } from '../data/batches.js';
import type { PathMode } from '../estimators/binary-gates.js';
import type { Relaxed } from '../estimators/relaxed-gates.js';
import type { Graph } from '../graph/ir.js';
import type { Random } from '../support/random.js';
import type { Trainer } from '../train/trainer.js';
import type { PathCosts } from './cost.js';
import type { Gating } from './gating.js';

export type Supernet = Pick<Trainer, 'graph' | 'score' | 'differentiate'>;

export interface StepContext {
  supernet: Supernet;
  /** From the training split, for the weights. */
  batch: Batch;
  rate: number;
  random: Random;
  /** Absent during the warm-up, when only the weights learn. */
  architecture?: {
    /** From the validation split. */
    batch: Batch;
    rate: number;
    /** As shares of the budget. */
    costs: PathCosts;
    /** What a whole budget of expected cost adds to the loss. */
    lambda: number;
    paths: PathMode;
  };
}

/** A way to learn the choices of a supernet. Its state is JSON, so that a checkpoint can hold it. */
export interface PathRule<State = unknown> {
  schema: z.ZodType<State>;
  init(space: Graph): State;
  step(state: State, context: StepContext): { state: State; loss: number };
  /** By decision and option. The budget's repair step turns them into an assignment. */
  logits(state: State): number[][];
}

/** A way to learn gates, as functions of their logits. A higher logit keeps its gate longer. */
export interface GateRule {
  /** The default of `--temperature`. */
  temperature: number;
  start(random: Random): number;
  /** In a trained model, the most that a gate's worth adds to its start. A rule with noise feels that worth anyway. */
  headStart?: number;
  /** The mask in the task's loss. */
  sample(logits: Float32Array, temperature: number, random: Random): Relaxed;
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
  /** In a space with choices, it draws those and cuts nothing. */
  drawsPaths?: boolean;
}

/** The decisions that a strategy has no rule for are held at their largest. */
export interface Strategy {
  paths?: PathRule;
  gates?: GateRule;
  ranking?: Ranking;
}
