/** How far a network's outputs lie from the original's: the one currency in which all cuts are compared. */
import * as tf from '@tensorflow/tfjs';
import type { Padding } from '../../data/padding.js';
import type { Network } from '../../graph/ir.js';
import { sum } from '../../support/numbers.js';
import type { StoredTensor } from '../../support/safetensors.js';
import { distilledError } from '../distillation.js';
import { classDivergence, lossGraph } from '../losses.js';
import type { Task } from '../task.js';
import { tensorOf } from '../teacher.js';

/** The graph with the outputs that distillation without labels compares. */
export function comparedGraph(graph: Network, task: Task): Network {
  return lossGraph(graph, { ...task, labels: 'none', teacher: { graph, weights: new Map() } }) as Network;
}

/** The mean over the examples. Both have, by batch, the outputs of a `comparedGraph`. */
export function divergence(
  graph: Network,
  batches: { count: number; padding?: Padding }[],
  both: [outputs: StoredTensor[][], originals: StoredTensor[][]],
  isClassifier: boolean,
): number {
  const totals = batches.map(({ count, padding }, at) =>
    tf.tidy(() => {
      const [own, wanted] = both.map((all) => all[at].map(tensorOf));
      const mean = isClassifier
        ? classDivergence(own[0], wanted[0], count)
        : distilledError(own, wanted, graph, padding);
      return count * mean.dataSync()[0];
    }),
  );
  const value = sum(totals) / sum(batches.map(({ count }) => count));
  return Number.isNaN(value) ? Infinity : Math.max(0, value);
}
