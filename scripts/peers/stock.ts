/** The best stock timm model and resolution within a budget, fine-tuned in PyTorch. */
import { dirname, join } from 'node:path';
import { waitingAtMost } from '../../src/runtime/patience.js';
import { makeFolder } from '../../src/support/files.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { RIDGE } from '../../src/train/linear-fit.js';
import { TRANSFER } from '../../src/train/settings.js';
import { classesOf, splitsOf } from '../bench/images.js';
import { timeTogether } from '../figures.js';
import { kept } from '../kept.js';
import type { Bench, Entry } from './contest.js';

export const STOCK_MODELS = [
  'mobilenetv3_large_100.ra_in1k',
  'mobilenetv3_small_100.lamb_in1k',
  'mobilenetv4_conv_small.e2400_r224_in1k',
  'mobilenetv2_100.ra_in1k',
  'efficientnet_b0.ra_in1k',
  'resnet18.a1_in1k',
];
const SIDES = range(25).map((step) => 32 + 8 * step);
const CROP = 0.875;
const EPOCHS = 6;
/** So many of the models with the best heads are fine-tuned, at the first rate. */
const FINALISTS = 3;
/** The best of them then tries its neighbours in this list, until both are worse. */
const RATES = { first: 6e-5, all: [4e-6, 1.5e-5, 6e-5, 2.5e-4, 1e-3] };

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
      ...{ model, side, epochs, rate, file },
    }),
  );
}

function byLoss(all: Tuned[]): Tuned[] {
  return all.toSorted((a, b) => a.validationLoss - b.validationLoss);
}

/**
 * Each model gets a fitted head at its largest side that fits. The best are then fine-tuned at several rates, and
 * for ever longer until `seconds` are spent. Validation loss picks the recipe that the other seeds repeat.
 */
export async function bestStock(
  bench: Bench,
  { data, profile, ms, seconds }: { data: string; profile: string; ms: number; seconds: number },
): Promise<Entry> {
  const [first, heads, trials] = [bench.seeds[0], [] as Tuned[], [] as Tuned[]];
  for (const model of STOCK_MODELS) {
    const times = await timesOf(bench, data, model, profile);
    const side = SIDES.findLast((_, at) => times[at] <= ms);
    if (side) heads.push(await tuned(bench, data, { model, side, epochs: 0, rate: 0 }, first));
  }
  for (const head of byLoss(heads).slice(0, FINALISTS))
    trials.push(await tuned(bench, data, { ...head, epochs: EPOCHS, rate: RATES.first }, first));
  for (;;) {
    const [best] = byLoss(trials);
    const at = RATES.all.indexOf(best.rate);
    const untried = [RATES.all[at - 1], RATES.all[at + 1]].find(
      (rate) => rate && !trials.some((each) => each.model === best.model && each.rate === rate),
    );
    if (!untried) break;
    trials.push(await tuned(bench, data, { ...best, rate: untried }, first));
  }
  const spent = (): number => sum([...heads, ...trials].map(({ processorSeconds }) => processorSeconds));
  for (let epochs = 2 * EPOCHS; spent() < seconds; epochs *= 2)
    trials.push(await tuned(bench, data, { ...byLoss(trials)[0], epochs }, first));
  const [{ model, side, epochs, rate }] = byLoss([...heads, ...trials]);
  const runs: Tuned[] = [];
  for (const seed of bench.seeds) runs.push(await tuned(bench, data, { model, side, epochs, rate }, seed));
  return {
    tool: 'Stock timm',
    how: `${ms} ms: ${model.split('.')[0]}, at ${side} px`,
    files: runs.map(({ file }) => file),
    accuracies: runs.map(({ testAccuracy }) => 100 * testAccuracy),
    seconds: spent(),
  };
}
