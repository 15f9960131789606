/** Runs whole graphs in tfjs, with ONNX's layout at both ends. */
import * as tf from '@tensorflow/tfjs';
import { channelsOf, type Masks } from '../../src/graph/channels.js';
import type { Assignment, Graph, Weights } from '../../src/graph/ir.js';
import { product } from '../../src/support/numbers.js';
import type { Random } from '../../src/support/random.js';
import type { StoredTensor } from '../../src/support/safetensors.js';
import { forward } from '../../src/train/forward.js';
import { toChannelsFirst, toChannelsLast, toTrainingLayout } from '../../src/train/layout.js';

export function randomInput(graph: Graph, random: Random): StoredTensor {
  const shape = graph.inputs[0].shape.with(0, 2);
  return { shape, values: random.floats(product(shape), -1, 1) };
}

export function outputsOf(graph: Graph, weights: Weights, input: StoredTensor, assignment?: Assignment) {
  const tensor = ({ values, shape }: StoredTensor) => tf.tensor(values, [...shape]);
  return tf.tidy(() => {
    const tensors = new Map(
      [...weights].map(([name, values]) => [name, tensor(toTrainingLayout(graph.weights[name], values))]),
    );
    return forward(graph, tensors, [tensor(toChannelsLast(input))], { statistics: 'stored', assignment }).map(
      (y) => toChannelsFirst({ shape: y.shape, values: y.dataSync<'float32'>() }).values,
    );
  });
}

/** The weights of the masked network: no layer reads a channel whose gate is closed. */
export function maskedWeights(graph: Graph, weights: Weights, masks: Masks): Weights {
  const channels = channelsOf(graph);
  const open = new Set(channels.groups.flatMap(({ offset }, group) => masks[group].map((at) => offset + at)));
  const masked = new Map(weights);
  for (const [name, gates] of channels.maskedWeights) {
    const taps = product(graph.weights[name].slice(2));
    const isOpen = (gate: number) => gate < 0 || open.has(gate);
    masked.set(
      name,
      weights
        .get(name)!
        .map((value, at) => (isOpen(gates[Math.floor(at / taps) % gates.length]) ? value : 0)),
    );
  }
  return masked;
}
