/** The networks whose training steps are timed, each with its weights and one batch. */
import type { Batch } from '../../src/data/batches.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import type { Network, Weights } from '../../src/graph/ir.js';
import { initialWeights } from '../../src/graph/weights.js';
import { blocksOf, convNorm } from '../../src/spaces/blocks.js';
import { pooledHead } from '../../src/spaces/heads.js';
import { buildArchitecture, buildSpace, plainMember } from '../../src/spaces/registry.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { Trainer } from '../../src/train/trainer.js';

export const SETTINGS = { optimizer: 'sgd', momentum: 0.9, weightDecay: 5e-4 } as const;
export const RATE = 0.01;

/** He et al.'s network for CIFAR-10, with projections where the shape changes. */
function resnet20(): Network {
  const b = new GraphBuilder('resnet-20');
  const stages = [16, 32, 64].map((channels, index) => ({ channels, blocks: 3, stride: index ? 2 : 1 }));
  const stem = convNorm(b, 'stem', b.input('input', [3, 32, 32]), { channels: 16, kernel: 3 });
  const features = blocksOf(stages).reduce(
    (x, { channels, stride }, index) =>
      b.scope(`block${index + 1}`, () => {
        const first = convNorm(b, 'first', x, { channels, kernel: 3, stride });
        const inner = b.scope('first', () => b.op('Relu', [first], {}));
        const shortcut = stride === 1 ? x : convNorm(b, 'shortcut', x, { channels, stride });
        const branch = convNorm(b, 'second', inner, { channels, kernel: 3 });
        return b.op('Relu', [b.op('Add', [branch, shortcut], {})], {});
      }),
    b.op('Relu', [stem], {}),
  );
  return deriveGraph(b.build({ logits: pooledHead(b, features, 10) }));
}

/** `roundSteps` take a second or two. */
export const NETWORKS: Record<string, { build(): Network; batchSize: number; roundSteps: number }> = {
  'reference-28': { build: () => buildArchitecture('reference-28'), batchSize: 64, roundSteps: 20 },
  'resnet-20': { build: resnet20, batchSize: 64, roundSteps: 4 },
  proxyless: {
    build: () => deriveGraph(buildSpace('proxyless'), plainMember('proxyless').assignment),
    batchSize: 16,
    roundSteps: 2,
  },
};

export interface Workload {
  graph: Network;
  weights: Weights;
  batch: Batch;
}

export function workload(name: string): Workload {
  if (!(name in NETWORKS)) throw new Error(`--network is one of ${Object.keys(NETWORKS).join(', ')}.`);
  const graph = NETWORKS[name].build();
  const weights = initialWeights(graph, 0);
  const [channels, height, width] = graph.inputs[0].shape.slice(-3);
  const shape = [NETWORKS[name].batchSize, height, width, channels];
  const random = new Random(0, 'batch');
  const labels = Int32Array.from({ length: shape[0] }, () => random.below(10));
  const batch = { labels, inputs: [{ shape, values: random.floats(product(shape)) }] };
  return { graph, weights, batch };
}

/** Steps of SGD on the current backend, each of which gives its loss. */
export function stepper({ graph, weights, batch }: Workload): () => number {
  const trainer = new Trainer(graph, { weights, optimizer: new Map() }, SETTINGS);
  return () => trainer.step(batch, RATE);
}
