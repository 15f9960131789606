/** Rules for paths that learn nothing. */
import { z } from 'zod';
import { Random } from '../support/random.js';
import type { PathRule } from './strategy.js';

/** For a graph without choices. */
export const noPaths: PathRule<null> = {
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
  return sizes.map((size) => Array.from({ length: size }, () => -Math.log(-Math.log(random.uniform()))));
}
