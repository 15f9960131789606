import type { z } from 'zod';
import type { Batch } from '../data/batches.js';
import type { PathMode } from '../estimators/binary-gates.js';
import type { Graph } from '../graph/ir.js';
import type { SpaceCosts } from '../latency/predict.js';
import type { Random } from '../support/random.js';
import type { Trainer } from '../train/trainer.js';

export interface StepContext {
  supernet: Pick<Trainer, 'graph' | 'step' | 'gateGradients'>;
  /** From the training split, for the weights. */
  batch: Batch;
  rate: number;
  random: Random;
  /** Absent during the warm-up, when only the weights learn. */
  architecture?: {
    /** From the validation split. */
    batch: Batch;
    rate: number;
    costs: SpaceCosts;
    /** What a millisecond of expected latency adds to the loss. */
    lossPerMs: number;
    paths: PathMode;
  };
}

/** A way to learn the decisions of a supernet. Its state is JSON, so that a checkpoint can hold it. */
export interface Strategy<State = unknown> {
  schema: z.ZodType<State>;
  init(space: Graph): State;
  step(state: State, context: StepContext): { state: State; loss: number };
  /** By decision and option. The budget's repair step turns them into an assignment. */
  logits(state: State): number[][];
}
