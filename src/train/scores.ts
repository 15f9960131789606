/** How good the outputs of a task with targets are. This file does not load tfjs. */
import { Spreading, type Form } from '../data/form.js';
import type { Batch } from '../data/batches.js';
import { paddingOf, tokenAxisOf, withoutPadding } from '../data/padding.js';
import type { Shape } from '../graph/ir.js';
import { argMax, mean, range, roundTo, sum } from '../support/numbers.js';
import { toChannelsFirst } from './layout.js';
import { psnr, ssim } from './similarity.js';

/** Values have `mse`, `mae` and `r2`, classes by position have `meanIou`, and inpainting has `psnr` and `ssim`. */
export interface Scores {
  mse?: number;
  mae?: number;
  /** The mean over the output channels whose targets vary. Absent if none does. */
  r2?: number;
  /** The mean over the classes that occur in the targets or the outputs. */
  meanIou?: number;
  /** In dB. Like `ssim`, it is the mean over the images. */
  psnr?: number;
  ssim?: number;
}

export interface Scorer {
  /** `outputs` are in the targets' units, with the channels of a position together. */
  add(outputs: Float32Array, batch: Batch): void;
  /** The share of positions with the right class, where they have one. */
  result(): { scores: Scores; accuracy: number | null };
}

const DIGITS = 6;

function valueScorer(channels: number): Scorer {
  const squares = new Float64Array(channels);
  const targetSpread = new Spreading(channels);
  let [distance, count] = [0, 0];
  return {
    add(outputs, { targets }) {
      targetSpread.add(targets!);
      count += targets!.length;
      targets!.forEach((target, at) => {
        squares[at % channels] += (outputs[at] - target) ** 2;
        distance += Math.abs(outputs[at] - target);
      });
    },
    result() {
      const explained = targetSpread.spread.std.flatMap((std, channel) =>
        std > 0 ? 1 - (squares[channel] * channels) / count / std ** 2 : [],
      );
      const scores = {
        mse: roundTo(sum([...squares]) / count, DIGITS),
        mae: roundTo(distance / count, DIGITS),
        ...(explained.length > 0 && { r2: roundTo(mean(explained), DIGITS) }),
      };
      return { scores, accuracy: null };
    },
  };
}

/** Values that have the shape `output`. Where it has a row for each token, the padding's are left out. */
function outputScorer(output: Shape): Scorer {
  let scorer: Scorer | undefined;
  return {
    add(outputs, batch) {
      const [padding, count] = [paddingOf(batch), batch.labels.length];
      const isByToken = padding && output.length === 2 && tokenAxisOf([count, ...output], padding) === 1;
      scorer ??= valueScorer(output[isByToken ? 1 : 0]);
      if (!isByToken) return scorer.add(outputs, batch);
      const ofTokens = (values: Float32Array): Float32Array =>
        withoutPadding(toChannelsFirst({ shape: [count, output[1], output[0]], values }), padding);
      scorer.add(ofTokens(outputs), { ...batch, targets: ofTokens(batch.targets!) });
    },
    result: () => scorer!.result(),
  };
}

function classScorer(classes: number): Scorer {
  const [shared, either] = [new Float64Array(classes), new Float64Array(classes)];
  let count = 0;
  return {
    add(outputs, { targets }) {
      targets!.forEach((target, at) => {
        if (target < 0) return;
        count++;
        const found = argMax(outputs.subarray(at * classes, (at + 1) * classes));
        either[target]++;
        if (found === target) shared[target]++;
        else either[found]++;
      });
    },
    result() {
      const overlaps = range(classes).flatMap((each) =>
        either[each] > 0 ? shared[each] / either[each] : [],
      );
      return { scores: { meanIou: roundTo(mean(overlaps), DIGITS) }, accuracy: sum([...shared]) / count };
    },
  };
}

function imageScorer(): Scorer {
  const [psnrs, ssims]: number[][] = [[], []];
  return {
    add(outputs, { targets, inputs }) {
      const [count, height, width, channels] = inputs[0].shape;
      const size = height * width * channels;
      for (let at = 0; at < count * size; at += size) {
        const image = outputs.slice(at, at + size).map((value) => Math.min(1, Math.max(0, value)));
        const original = targets!.subarray(at, at + size);
        psnrs.push(psnr(image, original));
        ssims.push(ssim(image, original, [channels, height, width]));
      }
    },
    result: () => ({
      scores: { psnr: roundTo(mean(psnrs), DIGITS), ssim: roundTo(mean(ssims), DIGITS) },
      accuracy: null,
    }),
  };
}

export function scorerOf({ task, values, outputs, output }: Form): Scorer {
  if (task === 'inpainting') return imageScorer();
  if (values && output) return outputScorer(output);
  return values ? valueScorer(outputs) : classScorer(outputs);
}

/** What needs no network: the masked image as it is, the mean of the training targets, or their commonest class. */
export function trivialOutputs({ task, values, outputs, commonest }: Form, batch: Batch): Float32Array {
  if (task === 'inpainting') return batch.inputs[0].values;
  if (values) return batch.targets!.map((_, at) => values.mean[at % outputs]);
  return new Float32Array(batch.targets!.length * outputs).map((_, at) => Number(at % outputs === commonest));
}
