/**
 * A trained model lies at a minimum of its loss, so the gradient by an open gate is about 0, whatever that gate is
 * worth. Left to their prices, all gates would close in the same step. The loss's curvature tells them apart.
 */
import type { Batch } from '../data/batches.js';
import { range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Trainer } from '../train/trainer.js';
import type { Gating } from './gating.js';

/**
 * To first order, the relative squared error that closing each gate alone leaves in the outputs: the diagonal of the
 * Gauss-Newton matrix, as the mean square of gradients in random directions.
 */
export function sensitivities(
  trainer: Pick<Trainer, 'probe'>,
  gating: Gating,
  batches: Batch[],
  random: Random,
): Float32Array {
  const open = gating.masksOf(new Float32Array(gating.count).fill(1));
  const squares = new Float32Array(gating.count);
  for (const batch of batches) {
    gating
      .gather(trainer.probe(batch, open, random))
      .forEach((gradient, gate) => (squares[gate] += (gradient || 0) ** 2 / batches.length));
  }
  return squares;
}

/** Each gate's place from 0 to 1, by the error that closing it costs for what that saves. */
export function placesByWorth(errors: Float32Array, prices: Float32Array): Float32Array {
  // On a flat stair of the table, a gate saves nothing until its neighbours go too.
  const least = prices.reduce((total, price) => total + price) / prices.length / 100 || 1;
  const worth = errors.map((error, gate) => error / Math.max(prices[gate], least));
  const places = new Float32Array(worth.length);
  range(worth.length)
    .sort((a, b) => worth[a] - worth[b])
    .forEach((gate, place) => (places[gate] = place / worth.length));
  return places;
}
