/** Orders of the gates and choices of paths that need no search. They are then fitted to the budget just as learned ones are. */
import { z } from 'zod';
import { gumbel } from '../estimators/sampling.js';
import { channelsOf } from '../graph/channels.js';
import type { Graph, Weights } from '../graph/ir.js';
import { weightRoles } from '../graph/weights.js';
import { product, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import type { Gating } from './gating.js';
import type { Ranking, StepRule } from './strategy.js';

/**
 * A channel's mean square in each filter, matrix and batch-norm scale that it touches, relative to that of the other
 * channels there. The mean of those is 1 in every group, so layers of any scale compete alike.
 */
export function channelMagnitudes(graph: Graph, weights: Weights): Float32Array {
  const channels = channelsOf(graph);
  const [sums, counts] = [new Float32Array(channels.count), new Float32Array(channels.count)];
  for (const [name, role] of weightRoles(graph)) {
    if (role !== 'filter' && role !== 'matrix' && role !== 'scale') continue;
    const [shape, values] = [graph.weights[name], weights.get(name)!];
    for (const axis of role === 'scale' ? [0] : [0, 1]) {
      const gates = channels.gatesOf(name, axis);
      if (!gates) continue;
      const [squares, inner] = [new Float64Array(gates.length), product(shape.slice(axis + 1))];
      values.forEach((value, index) => (squares[Math.floor(index / inner) % gates.length] += value ** 2));
      const usual = squares.reduce((total, square) => total + square) / gates.length || 1;
      gates.forEach((gate, index) => {
        if (gate < 0) return;
        sums[gate] += squares[index] / usual;
        counts[gate]++;
      });
    }
  }
  const scores = sums.map((total, gate) => total / (counts[gate] || 1));
  for (const { offset, size } of channels.groups) {
    const own = scores.subarray(offset, offset + size);
    const usual = own.reduce((total, score) => total + score) / size || 1;
    own.set(own.map((score) => score / usual));
  }
  return scores;
}

export function weightMagnitudes({ count, spans }: Gating, weights: Weights): Float32Array {
  const scores = new Float32Array(count);
  for (const { name, offset } of spans) scores.set(weights.get(name)!.map(Math.abs), offset);
  return scores;
}

/** The largest, wherever they lie. */
export const magnitude: Ranking = { needsTraining: true, scores: (_, magnitudes) => magnitudes };

/** The same share of every group, which is a width multiplier, and the largest within each. */
export const uniform: Ranking = {
  isPlain: true,
  scores({ count, spans }, magnitudes) {
    const scores = new Float32Array(count);
    for (const { offset, size } of spans) {
      range(size)
        .sort((a, b) => magnitudes[offset + a] - magnitudes[offset + b])
        .forEach((index, rank) => (scores[offset + index] = (rank + 0.5) / size));
    }
    return scores;
  },
};

export const random: Ranking = { scores: ({ count }, _, source) => source.floats(count) };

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
