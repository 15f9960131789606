/** Fits learned sizes to their budgets, with as little change to the network as that takes. */
import { boundsOf, countOf, countsOf, nudged, type Extent, type Sizes } from '../../graph/extents.js';
import { argMax, clamp, range } from '../../support/numbers.js';
import type { SizeCost } from './size-cost.js';

/** A result lies between this share of its target and the whole. */
export const LEAST_LOAD = 0.975;
/** The logarithm of the largest factor on all sizes at once, and how often its range is halved. */
const FARTHEST = 6;
const HALVINGS = 14;
/** A move takes up to this many steps, to get across a level stair of latency. */
const LONGEST_MOVE = 4;
const MOST_MOVES = 40;

function tightest(cost: SizeCost, sizes: Sizes): number {
  return Math.max(...cost.loads(sizes));
}

/** The counts of all sizes times a factor. Those that lay nearest to another count change first. */
function scaled(sizes: Sizes, extents: Extent[], factor: number): Sizes {
  const moved = extents.map((extent): [string, number] => {
    const size = sizes[extent.name];
    return [extent.name, nudged(extent, size, countOf(extent, clamp(factor * size, ...boundsOf(extent))))];
  });
  return { ...sizes, ...Object.fromEntries(moved) };
}

function learnedOf(cost: SizeCost, sizes: Sizes): Extent[] {
  return cost.space.extents.filter(({ name }) => name in sizes);
}

/** The cheapest or the dearest member that the learned extents reach. */
export function extremeSizes(cost: SizeCost, sizes: Sizes, end: 'least' | 'most'): Sizes {
  return scaled(sizes, learnedOf(cost, sizes), Math.exp(end === 'least' ? -FARTHEST : FARTHEST));
}

/** By the largest factor that fits. A whole block is added or taken only where nothing else is enough. */
function scaledToFit(cost: SizeCost, sizes: Sizes): Sizes {
  const learned = learnedOf(cost, sizes);
  const depth = learned.find(({ measures }) => measures === 'depth');
  const at = (exponent: number): Sizes =>
    scaled(
      sizes,
      learned.filter((each) => each !== depth),
      Math.exp(exponent),
    );
  const isOver = tightest(cost, sizes) > 1;
  if (depth && (isOver ? tightest(cost, at(-FARTHEST)) > 1 : tightest(cost, at(FARTHEST)) < LEAST_LOAD)) {
    const count = countOf(depth, sizes[depth.name]) + (isOver ? -1 : 1);
    const other = { ...sizes, [depth.name]: nudged(depth, sizes[depth.name], count) };
    const [least, most] = boundsOf(depth).map((size) => countOf(depth, size));
    if (count >= least && count <= most && (isOver || tightest(cost, other) <= 1))
      return scaledToFit(cost, other);
  }
  let [low, high] = isOver ? [-FARTHEST, 0] : [0, FARTHEST];
  for (let halving = 0; halving < HALVINGS; halving++) {
    const middle = (low + high) / 2;
    if (tightest(cost, at(middle)) <= 1) low = middle;
    else high = middle;
  }
  return at(low);
}

/** The move of one size that gains the most load for its distance from what was learned, and still fits. */
function grown(cost: SizeCost, sizes: Sizes, learned: Sizes): Sizes | undefined {
  const [load, { depth }] = [tightest(cost, sizes), countsOf(cost.space.extents, sizes)];
  const moves = learnedOf(cost, sizes).flatMap((extent) => {
    const { name, step, most, measures, block = 0 } = extent;
    if (measures === 'depth' || block >= depth) return [];
    for (const steps of range(LONGEST_MOVE)) {
      const count = countOf(extent, sizes[name]) + (steps + 1) * step;
      if (count > most) break;
      const moved = { ...sizes, [name]: nudged(extent, learned[name], count) };
      const gain = tightest(cost, moved) - load;
      if (gain <= 0 || load + gain > 1) continue;
      return { moved, worth: gain / (Math.log(moved[name] / learned[name]) ** 2 + 1e-4) };
    }
    return [];
  });
  return moves[argMax(moves.map(({ worth }) => worth))]?.moved;
}

/**
 * Without `spend`, a network below its target stays as it is. Resolutions that were given up come back from `start`
 * where nothing else reaches the target.
 */
export function repairSizes(cost: SizeCost, learned: Sizes, spend: boolean, start: Sizes = {}): Sizes {
  const isFit = (sizes: Sizes): boolean => !spend || tightest(cost, sizes) >= LEAST_LOAD;
  let sizes = tightest(cost, learned) <= 1 && isFit(learned) ? learned : scaledToFit(cost, learned);
  if (tightest(cost, sizes) > 1 && Object.keys(start).some((name) => !(name in learned)))
    return repairSizes(cost, { ...start, ...learned }, spend);
  for (let move = 0; move < MOST_MOVES && !isFit(sizes); move++) {
    const next = grown(cost, sizes, learned);
    if (!next) break;
    sizes = next;
  }
  return cost.plainest(sizes);
}
