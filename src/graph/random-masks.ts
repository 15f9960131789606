import { clamp, range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import { channelsOf, type Masks } from './channels.js';
import type { Assignment, Graph } from './ir.js';
import { allowed } from './survivors.js';

const LEAST_LEVEL = 0.15;
const CLOSED_SHARE = 0.1;

/**
 * Masks as pruning might leave them, with widths in multiples of `step`. The groups scatter around one level, which
 * is anything from nearly nothing to the whole network, and a few of them close.
 */
export function randomMasks(graph: Graph, assignment: Assignment, random: Random, step: number): Masks {
  const level = LEAST_LEVEL + random.uniform();
  const masks = channelsOf(graph).groups.map(({ size }) => {
    const share = level * (0.4 + 1.2 * random.uniform());
    return range(clamp(step * Math.round((share * size) / step), Math.min(step, size), size));
  });
  const thinned = masks.map((kept) => (level < 1 && random.uniform() < CLOSED_SHARE ? [] : kept));
  // A group that cannot close gets its own width back, not a single channel.
  return allowed(graph, assignment, thinned).map((kept, group) => (kept.length > 0 ? masks[group] : kept));
}
