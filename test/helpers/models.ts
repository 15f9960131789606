import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { initialWeights, weightRoles } from '../../src/graph/weights.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { Trainer } from '../../src/train/trainer.js';

/** Unlike initial weights, these leave no bias at 0 and no batch norm an identity, where a mistake could hide. */
export function scrambledWeights(graph, seed) {
  const weights = initialWeights(graph, seed);
  for (const [name, role] of weightRoles(graph)) {
    if (role === 'filter' || role === 'matrix') continue;
    const [low, high] = role === 'scale' || role === 'variance' ? [0.6, 1.6] : [-0.5, 0.5];
    weights.set(name, new Random(seed, 'scrambled', name).floats(weights.get(name).length, low, high));
  }
  return weights;
}

export function randomBatch(graph, count, random) {
  const [, channels, height, width] = graph.inputs[0].shape;
  const shape = [count, height, width, channels];
  return {
    inputs: [{ shape, values: random.floats(product(shape)) }],
    labels: Int32Array.from({ length: count }, () => random.below(3)),
  };
}

export function trainerOf(graph, weights, settings = {}) {
  return new Trainer(
    graph,
    { weights, optimizer: new Map() },
    { optimizer: 'sgd', momentum: 0.9, weightDecay: 0.05, ...settings },
  );
}

/** The windows that tfjs has no direct form for, and a batch norm that cannot be folded. */
export function awkwardNetwork() {
  const b = new GraphBuilder('awkward');
  const conv = (x, channels, kernel, attributes) =>
    b.op(
      'Conv',
      [
        x,
        b.weight('filter', [channels, x.shape[1] / attributes.group, ...kernel]),
        b.weight('bias', [channels]),
      ],
      attributes,
    );
  const first = conv(b.input('input', [1, 8, 8]), 4, [2, 3], {
    strides: [2, 1],
    pads: [1, 0, 0, 2],
    dilations: [2, 2],
    group: 1,
  });
  const doubled = conv(b.relu6(b.batchNorm(first)), 8, [3, 3], {
    strides: [1, 2],
    pads: [2, 1, 2, 1],
    dilations: [2, 1],
    group: 4,
  });
  const grouped = conv(b.op('Add', [b.batchNorm(doubled), doubled], {}), 6, [1, 1], {
    strides: [1, 1],
    pads: [0, 0, 0, 0],
    dilations: [1, 1],
    group: 2,
  });
  const window = { kernel_shape: [3, 2], strides: [2, 2], pads: [1, 1, 1, 0] };
  const pooled = b.op(
    'Concat',
    [b.op('MaxPool', [grouped], window), b.op('AveragePool', [grouped], window)],
    {},
  );
  const features = b.op('Flatten', [b.op('Clip', [pooled], { min: -1, max: 1 })], {});
  const hidden = b.op('Relu', [b.batchNorm(b.linear(features, 7))], {});
  return deriveGraph(b.build({ logits: b.linear(hidden, 3) }));
}
