/**
 * Spatial gradient scaling against plain training of VGG-11 at a quarter of its width, with the paper's recipe and the
 * same seeds. `--time` gives its cost instead:
 * two trainers take the same steps in turns. Finished runs are read back.
 *
 * Usage: npm run bench -- sgs --data DIR [--seeds 3] [--epochs 5] [--per-class N] [--time] [--out DIR]
 */
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { selectBackend } from '../src/backend/select.js';
import { shuffledBatches } from '../src/data/batches.js';
import { writeArchitecture } from '../src/graph/architecture.js';
import { GraphBuilder } from '../src/graph/builder.js';
import { deriveGraph } from '../src/graph/derive.js';
import type { Network } from '../src/graph/ir.js';
import { initialWeights } from '../src/graph/weights.js';
import { train, type RunResult } from '../src/index.js';
import { dataFor } from '../src/options/problem.js';
import { convNormRelu6 } from '../src/spaces/blocks.js';
import { buildArchitecture } from '../src/spaces/registry.js';
import { makeFolder } from '../src/support/files.js';
import { range } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { Random } from '../src/support/random.js';
import { SGS_DEFAULTS } from '../src/train/settings.js';
import { Trainer } from '../src/train/trainer.js';
import { classesOf, fewerImages } from './bench/images.js';
import { accuracies, spread } from './figures.js';
import { kept } from './kept.js';

const { values: flags } = parseArgs({
  options: {
    data: { type: 'string' },
    seeds: { type: 'string', default: '3' },
    epochs: { type: 'string', default: '5' },
    'per-class': { type: 'string' },
    time: { type: 'boolean', default: false },
    out: { type: 'string', default: 'runs/bench-sgs' },
  },
});

const count = flags['per-class'];
const source =
  flags.data && count
    ? fewerImages(flags.data, join(flags.out, `first-${count}`), classesOf(flags.data), Number(count))
    : flags.data;
const data = await dataFor({ data: source });
const problem = { input: data.train.shape, classes: data.classes };
const STAGES = [[16], [32], [64, 64], [128, 128], [128, 128]];
const RECIPE = { learningRate: 0.1, batchSize: 128, weightDecay: 5e-4, augment: 'shift-flip' } as const;
/** Four whole intervals, after the one of the warm-up. */
const TIMED_STEPS = 4 * SGS_DEFAULTS.every;

function smallVgg(): Network {
  const b = new GraphBuilder('small-vgg');
  let x = b.input('input', problem.input);
  STAGES.forEach((widths, stage) => {
    if (stage > 0) x = b.op('MaxPool', [x], { kernel_shape: [2, 2], strides: [2, 2], pads: [0, 0, 0, 0] });
    for (const channels of widths) x = convNormRelu6(b, `stage${stage + 1}`, x, { channels, kernel: 3 });
  });
  const features = b.op('Flatten', [b.op('GlobalAveragePool', [x], {})], {});
  return deriveGraph(b.build({ logits: b.linear(features, problem.classes) }));
}

async function compareAccuracy(): Promise<void> {
  const folder = join(flags.out, `${data.digest.slice(0, 8)}-${flags.epochs}`);
  const architecture = join(folder, 'small-vgg.json');
  makeFolder(folder);
  writeArchitecture(architecture, { choices: {}, graph: smallVgg() });
  const results: RunResult[][] = [[], []];
  for (const seed of range(Number(flags.seeds))) {
    for (const sgs of [false, true]) {
      const out = join(folder, `${sgs ? 'sgs' : 'plain'}@${seed}`);
      const options = { architecture, data: source, seed, sgs, out, epochs: Number(flags.epochs) };
      results[Number(sgs)].push(
        await kept(`${out}.json`, () => train({ ...options, ...RECIPE, threads: 1, force: true })),
      );
    }
  }
  const [plain, scaled] = results.map((own) => accuracies(own));
  const bySeed = (values: number[]): string => values.map((value) => value.toFixed(1)).join(', ');
  const gain = spread(
    scaled.map((value, seed) => value - plain[seed]),
    1,
  );
  console.table([
    { 'Plain by seed, %': bySeed(plain), 'SGS by seed, %': bySeed(scaled), 'Gain, points': gain },
  ]);
}

function addedShare(graph: Network, optimizer: 'sgd' | 'adam'): number {
  const learned = { weights: initialWeights(graph, 0), optimizer: new Map() };
  const trainers = [false, true].map(
    (sgs) => new Trainer(graph, learned, { optimizer, momentum: 0.9, weightDecay: 5e-4, sgs }),
  );
  const batches = shuffledBatches(data.train, { batchSize: 64, augment: 'shift' }, new Random(0));
  const ms = [0, 0];
  for (const step of range(SGS_DEFAULTS.every + TIMED_STEPS)) {
    const batch = batches.next().value;
    for (const index of step % 2 === 0 ? [0, 1] : [1, 0]) {
      const start = performance.now();
      trainers[index].step(batch, 0.004);
      if (step >= SGS_DEFAULTS.every) ms[index] += performance.now() - start;
    }
  }
  for (const trainer of trainers) trainer.dispose();
  return ms[1] / ms[0] - 1;
}

async function compareTime(): Promise<void> {
  console.log(await selectBackend({ backend: 'auto' }, ignoreProgress));
  for (const graph of [smallVgg(), buildArchitecture('reference-28', problem)]) {
    for (const optimizer of ['sgd', 'adam'] as const)
      console.log(
        `${graph.name}, ${optimizer}: ${(100 * addedShare(graph, optimizer)).toFixed(1)}% more time`,
      );
  }
}

await (flags.time ? compareTime() : compareAccuracy());
