/** Rules for paths that learn nothing. */
import { z } from 'zod';
import { gumbel } from '../estimators/sampling.js';
import { Random } from '../support/random.js';
import type { StepRule } from './strategy.js';

/** For a graph without choices. */
export const noPaths: StepRule<null> = {
  schema: z.null(),
  init: () => null,
  step: (state, { supernet, batch, rate }) => ({
    state,
    loss: supernet.differentiate(batch, { assignment: {} }, { rate }).loss,
  }),
  logits: () => [],
};

/** Gumbel noise as logits, whose favourite is a uniformly random architecture. */
export function randomLogits(sizes: number[], seed: number): number[][] {
  const random = new Random(seed, 'random paths');
  return sizes.map((size) => Array.from({ length: size }, () => gumbel(random)));
}
