/** Masks on single weights. They make a network sparse, and leave its shapes and its latency as they are. */
import { product, sum } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import type { Graph, Weights } from './ir.js';
import { weightRoles } from './weights.js';

/** By weight: a 0 or 1 for each value of a filter or matrix, in ONNX's layout. A weight with no mask is dense. */
export type WeightMasks = Map<string, Uint8Array>;

/** The names of the filters and matrices. */
export function maskableWeights(graph: Graph): string[] {
  return [...weightRoles(graph)].flatMap(([name, role]) =>
    role === 'filter' || role === 'matrix' ? name : [],
  );
}

export function countKept(mask: Uint8Array): number {
  return mask.reduce((count, bit) => count + bit, 0);
}

/** Uniform among the masks of `length` that keep `kept`, by selection sampling (Knuth's Algorithm S). */
export function randomWeightMask(length: number, kept: number, random: Random): Uint8Array {
  const mask = new Uint8Array(length);
  for (let index = 0, left = kept; left > 0; index++) {
    if (random.below(length - index) >= left) continue;
    mask[index] = 1;
    left--;
  }
  return mask;
}

/** Keeps only how many weights each layer has, and draws which (two-temperature pruning, section 3.3). */
export function reshuffled(masks: WeightMasks, random: Random): WeightMasks {
  return new Map(
    [...masks].map(([name, mask]) => [name, randomWeightMask(mask.length, countKept(mask), random)]),
  );
}

/** The share of zeros among the values of all filters and matrices, those without a mask included. */
export function sparsityOf(graph: Graph, masks: WeightMasks): number {
  const names = maskableWeights(graph);
  const dropped = names.flatMap((name) => masks.get(name) ?? []).map((mask) => mask.length - countKept(mask));
  return sum(dropped) / Math.max(1, sum(names.map((name) => product(graph.weights[name]))));
}

/** `weights` with the masked values at 0. The given arrays are left as they are. */
export function applyWeightMasks(weights: Weights, masks: WeightMasks): Weights {
  const result = new Map(weights);
  for (const [name, mask] of masks) {
    const values = weights.get(name);
    if (values?.length !== mask.length)
      throw new Error(
        `The mask of "${name}" has ${mask.length} values, but the weight has ${values?.length ?? 'none'}.`,
      );
    result.set(
      name,
      values.map((value, index) => (mask[index] ? value : 0)),
    );
  }
  return result;
}
