/** The best stock timm model and resolution within a budget, fine-tuned in PyTorch. */
import { dirname, join } from 'node:path';
import { waitingAtMost } from '../../src/runtime/patience.js';
import { makeFolder } from '../../src/support/files.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { RIDGE } from '../../src/train/linear-fit.js';
import { TRANSFER } from '../../src/train/settings.js';
import { classesOf, splitsOf } from '../bench/images.js';
import { kept } from '../kept.js';
import { timeTogether, type Bench, type Entry } from './contest.js';

export const STOCK_MODELS = [
  'mobilenetv3_large_100.ra_in1k',
  'mobilenetv3_small_100.lamb_in1k',
  'mobilenetv4_conv_small.e2400_r224_in1k',
  'mobilenetv2_100.ra_in1k',
  'efficientnet_b0.ra_in1k',
  'resnet18.a1_in1k',
];
const SIDES = range(13).map((step) => 32 + 16 * step);
const CROP = 0.875;
const EPOCHS = 6;
/** The rank of a model by its fitted head, and a rate. */
const TRIALS = [
  [0, 2.5e-4],
  [1, 2.5e-4],
  [0, 1e-3],
  [0, 6e-5],
  [1, 1e-3],
  [2, 2.5e-4],
];

interface Recipe {
  model: string;
  side: number;
  epochs: number;
  rate: number;
}

interface Tuned extends Recipe {
  file: string;
  validationLoss: number;
  testAccuracy: number;
  processorSeconds: number;
}

/** With a head of the size that it will have. */
export async function stockFile({ out, python }: Bench, data: string, model: string): Promise<string> {
  const file = join(out, 'stock', `${model}.onnx`);
  makeFolder(dirname(file));
  const job = { name: `timm/${model}`, out: file, classes: classesOf(data).length };
  await kept(`${file}.json`, () => Promise.resolve(python('peers/originals.py', `${file}-job.json`, job)));
  return file;
}

async function timesOf(bench: Bench, data: string, model: string, profile: string): Promise<number[]> {
  const file = await stockFile(bench, data, model);
  const sized = SIDES.map((side) => ({ file, shape: `input=1x3x${side}x${side}` }));
  return kept(join(dirname(file), `${model}-${profile}.json`), () =>
    waitingAtMost({ maxWait: 0 }, ignoreProgress, () => timeTogether(profile, sized)),
  );
}

function tuned({ out, python }: Bench, data: string, recipe: Recipe, seed: number): Promise<Tuned> {
  const { model, side, epochs, rate } = recipe;
  const path = join(out, 'stock', [model, side, epochs, rate, seed].join('-'));
  const [scaled, file] = [Math.round(side / CROP), `${path}.onnx`];
  const job = {
    ...{ model: `timm/${model}`, seed, epochs, learningRate: rate, out: file },
    ...{ classes: classesOf(data).length, size: [side, side], scaledSize: [scaled, scaled] },
    ...{ ...TRANSFER, weightDecay: 0.05, ridge: RIDGE, ...splitsOf(data) },
  };
  return kept(`${path}.json`, () =>
    Promise.resolve({
      ...python<Tuned>('training/fine-tuning-peer.py', `${path}-job.json`, job),
      ...recipe,
      file,
    }),
  );
}

function byLoss(all: Tuned[]): Tuned[] {
  return all.toSorted((a, b) => a.validationLoss - b.validationLoss);
}

/**
 * Each model gets a fitted head at its largest side that fits. The best are then fine-tuned at several rates, and
 * validation loss picks the recipe that the other seeds repeat. Neither the timing nor those heads are counted.
 */
export async function bestStock(
  bench: Bench,
  { data, profile, ms }: { data: string; profile: string; ms: number },
): Promise<Entry> {
  const [first, heads, trials] = [bench.seeds[0], [] as Tuned[], [] as Tuned[]];
  for (const model of STOCK_MODELS) {
    const times = await timesOf(bench, data, model, profile);
    const side = SIDES.findLast((_, at) => times[at] <= ms);
    if (side) heads.push(await tuned(bench, data, { model, side, epochs: 0, rate: 0 }, first));
  }
  for (const [rank, rate] of TRIALS) {
    const { model, side } = byLoss(heads)[rank];
    trials.push(await tuned(bench, data, { model, side, epochs: EPOCHS, rate }, first));
  }
  const [{ model, side, epochs, rate }] = byLoss([...heads, ...trials]);
  const runs: Tuned[] = [];
  for (const seed of bench.seeds) runs.push(await tuned(bench, data, { model, side, epochs, rate }, seed));
  return {
    tool: 'Stock timm',
    how: `${ms} ms: ${model.split('.')[0]}, at ${side} px`,
    files: runs.map(({ file }) => file),
    accuracies: runs.map(({ testAccuracy }) => 100 * testAccuracy),
    seconds: sum(trials.map(({ processorSeconds }) => processorSeconds)),
  };
}
