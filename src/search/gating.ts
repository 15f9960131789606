/** What a list of gates masks: the channels of a graph, or its single weights. */
import { channelsOf } from '../graph/channels.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { maskableWeights, type WeightMasks } from '../graph/sparsity.js';
import { allowed } from '../graph/survivors.js';
import { argMax, product, range } from '../support/numbers.js';
import type { LayerMasks } from '../train/masking.js';

export interface Gating {
  count: number;
  /** The runs of gates that belong together: a channel group, or a layer's weights. */
  spans: { name: string; offset: number; size: number }[];
  masksOf(gates: Float32Array): LayerMasks;
  /**
   * These gates, with the highest logit opened in each group that the paths cannot lose. Behind an empty one, every
   * batch norm would divide by a variance of 0, and the gradients overflow.
   */
  connected?(gates: Float32Array, logits: Float32Array, assignment: Assignment): Float32Array;
  /** The gradient by each gate. It is NaN for a gate that none of these masks has, which lay on no live path. */
  gather(gradients: LayerMasks): Float32Array;
}

export function channelGating(graph: Graph): Gating {
  const { count, groups, maskedWeights, maskedNorms } = channelsOf(graph);
  return {
    count,
    spans: groups,
    masksOf: (gates) =>
      new Map(
        [...maskedWeights, ...maskedNorms].map(([name, own]) => [
          name,
          Float32Array.from(own, (gate) => (gate < 0 ? 1 : gates[gate])),
        ]),
      ),
    connected(gates, logits, assignment) {
      const open = groups.map(({ offset, size }) => range(size).filter((gate) => gates[offset + gate] > 0.5));
      if (open.every(({ length }) => length > 0)) return gates;
      const result = gates.slice();
      allowed(graph, assignment, open).forEach(({ length }, group) => {
        const { offset, size } = groups[group];
        if (length > open[group].length)
          result[offset + argMax([...logits.subarray(offset, offset + size)])] = 1;
      });
      return result;
    },
    gather(gradients) {
      const sums = new Float32Array(count).fill(NaN);
      for (const [name, values] of gradients) {
        maskedWeights.get(name)?.forEach((gate, index) => {
          if (gate >= 0) sums[gate] = (sums[gate] || 0) + values[index];
        });
      }
      return sums;
    },
  };
}

/** How many gates of each group are expected to be open. */
export function expectedWidths(graph: Graph, open: Float32Array): number[] {
  return channelsOf(graph).groups.map(({ offset, size }) =>
    open.subarray(offset, offset + size).reduce((total, value) => total + value),
  );
}

export function weightGating(graph: Graph): Gating {
  let count = 0;
  const spans = maskableWeights(graph).map((name) => {
    const size = product(graph.weights[name]);
    return { name, offset: (count += size) - size, size };
  });
  return {
    count,
    spans,
    masksOf: (gates) =>
      new Map(spans.map(({ name, offset, size }) => [name, gates.subarray(offset, offset + size)])),
    gather(gradients) {
      const all = new Float32Array(count).fill(NaN);
      for (const { name, offset } of spans) all.set(gradients.get(name) ?? [], offset);
      return all;
    },
  };
}

/** Each layer keeps at least this share of the mean density, so that none cuts the network in two. */
const LEAST_DENSITY = 0.1;

/** Drops exactly this share of the weights: those with the lowest scores. */
export function sparseMasks({ spans }: Gating, given: Float32Array, sparsity: number): WeightMasks {
  const scores = given.slice();
  for (const { offset, size } of spans) {
    const best = range(size).sort((a, b) => given[offset + b] - given[offset + a]);
    for (const index of best.slice(0, Math.ceil(LEAST_DENSITY * (1 - sparsity) * size)))
      scores[offset + index] = Infinity;
  }
  const dropped = Math.round(sparsity * scores.length);
  const sorted = scores.toSorted();
  const threshold = sorted[dropped] ?? Infinity;
  let ties = dropped - sorted.findIndex((score) => score >= threshold);
  const kept = Uint8Array.from(scores, (score) =>
    Number(score > threshold || (score === threshold && ties-- <= 0)),
  );
  return new Map(spans.map(({ name, offset, size }) => [name, kept.slice(offset, offset + size)]));
}

export const GATE_ARRAYS = ['logits', 'means', 'squares', 'steps'] as const;

/** Each gate's logit, Adam's running mean and square of its gradient, and the number of its updates. */
export type GateState = Record<(typeof GATE_ARRAYS)[number], Float32Array> & {
  /** The first logits, where they came from a trained model and not from the seed. */
  starts?: Float32Array;
};
