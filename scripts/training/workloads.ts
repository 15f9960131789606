/** The networks whose training steps are timed, each with its weights and one batch. */
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Batch } from '../../src/data/batches.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import type { Model, Network } from '../../src/graph/ir.js';
import { initialWeights } from '../../src/graph/weights.js';
import { importModel } from '../../src/runtime/import.js';
import { blocksOf, convNorm } from '../../src/spaces/blocks.js';
import { pooledHead } from '../../src/spaces/heads.js';
import { buildArchitecture, buildSpace, plainMember } from '../../src/spaces/registry.js';
import { cacheFolder } from '../../src/support/cache-folder.js';
import { packagePath } from '../../src/support/files.js';
import { product } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

export const SETTINGS = { optimizer: 'sgd', momentum: 0.9, weightDecay: 5e-4 } as const;
export const RATE = 0.01;
export const PEER = packagePath('scripts/training/pytorch-peer.py');
const VOCABULARY = 30522;

/** He et al.'s networks of basic blocks, with projections where the shape changes. */
function resnet(name: string, side: number, widths: number[], blocks: number): Network {
  const b = new GraphBuilder(name);
  const isLarge = side > 32;
  const stages = widths.map((channels, index) => ({ channels, blocks, stride: index ? 2 : 1 }));
  const window = isLarge ? { kernel: 7, stride: 2 } : { kernel: 3 };
  const stem = b.op(
    'Relu',
    [convNorm(b, 'stem', b.input('input', [3, side, side]), { channels: widths[0], ...window })],
    {},
  );
  const features = blocksOf(stages).reduce(
    (x, { channels, stride }, index) =>
      b.scope(`block${index + 1}`, () => {
        const first = convNorm(b, 'first', x, { channels, kernel: 3, stride });
        const inner = b.scope('first', () => b.op('Relu', [first], {}));
        const shortcut = stride === 1 ? x : convNorm(b, 'shortcut', x, { channels, stride });
        const branch = convNorm(b, 'second', inner, { channels, kernel: 3 });
        return b.op('Relu', [b.op('Add', [branch, shortcut], {})], {});
      }),
    isLarge ? b.pool('MaxPool', stem, 3, 2) : stem,
  );
  return deriveGraph(b.build({ logits: pooledHead(b, features, 10) }));
}

/** One without `build` is PyTorch's own model, exported by it. `roundSteps` take about half a second. */
export const NETWORKS: Record<string, { build?(): Network; batchSize: number; roundSteps: number }> = {
  'reference-28': { build: () => buildArchitecture('reference-28'), batchSize: 64, roundSteps: 30 },
  proxyless: {
    build: () => deriveGraph(buildSpace('proxyless'), plainMember('proxyless').assignment),
    batchSize: 16,
    roundSteps: 2,
  },
  'resnet-20': { build: () => resnet('resnet-20', 32, [16, 32, 64], 3), batchSize: 64, roundSteps: 8 },
  'resnet-18': {
    build: () => resnet('resnet-18', 128, [64, 128, 256, 512], 2),
    batchSize: 32,
    roundSteps: 2,
  },
  'vit-tiny': { batchSize: 16, roundSteps: 2 },
  minilm: { batchSize: 32, roundSteps: 2 },
};

export interface Workload extends Model {
  batch: Batch;
}

async function modelOf(name: string, python: string): Promise<Model> {
  const graph = NETWORKS[name].build?.();
  if (graph) return { graph, weights: initialWeights(graph, 0) };
  const path = join(cacheFolder(), 'benchmarks', `${name}.onnx`);
  if (!existsSync(path)) {
    mkdirSync(dirname(path), { recursive: true });
    execFileSync(python, ['-W', 'ignore', PEER, 'export', name, path]);
  }
  return importModel(path);
}

export async function workload(name: string, python = 'python3'): Promise<Workload> {
  if (!(name in NETWORKS)) throw new Error(`--network is one of ${Object.keys(NETWORKS).join(', ')}.`);
  const model = await modelOf(name, python);
  const [, first, ...map] = model.graph.inputs[0].shape;
  const [shape, asIs] = [[NETWORKS[name].batchSize, ...map, first], map.length === 0];
  const random = new Random(0, 'batch');
  const labels = Int32Array.from({ length: shape[0] }, () => random.below(10));
  const values = random.floats(product(shape)).map((value) => (asIs ? random.below(VOCABULARY) : value));
  return { ...model, batch: { labels, inputs: [{ shape, values, asIs }] } };
}
