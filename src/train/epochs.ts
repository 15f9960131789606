/** The loop under both the search and the final training. */
import { setImmediate } from 'node:timers/promises';
import { shuffledBatches, stepsPerEpoch, type Batch } from '../data/batches.js';
import type { Images } from '../data/dataset.js';
import { DivergenceError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { cosineSchedule, type TrainingSettings } from './settings.js';

const STAGES = { search: 'Searching', train: 'Training' };

export interface Schedule {
  phase: keyof typeof STAGES;
  images: Images;
  settings: TrainingSettings;
  epochs: number;
}

export interface Step {
  batch: Batch;
  rate: number;
  /** Counted over all epochs. */
  index: number;
  random: Random;
}

/** Guessing has a cross-entropy of ln(classes). Weights that give this much are finite, but past saving. */
const EXPLODED_LOSS = 1e4;

export function checkLoss(loss: number, when: string): void {
  if (loss < EXPLODED_LOSS) return;
  const value = Number.isFinite(loss) ? `${loss.toExponential(1)}, on its way to NaN,` : loss;
  throw new DivergenceError(`The loss became ${value} ${when}.`);
}

/** Runs one epoch. All its randomness comes from the seed and its number, so a resumed run repeats it exactly. */
export async function runEpoch(
  { phase, images, settings, epochs }: Schedule,
  epoch: number,
  step: (step: Step) => { loss: number; detail?: string },
  onProgress: OnProgress,
): Promise<{ loss: number; images: number }> {
  const stage = STAGES[phase];
  const steps = stepsPerEpoch(images, settings.batchSize);
  const total = steps * epochs;
  const batches = shuffledBatches(images, settings, new Random(settings.seed, phase, 'batches', epoch));
  const random = new Random(settings.seed, phase, 'steps', epoch);
  let [summed, seen] = [0, 0];
  onProgress({ type: 'progress', stage, done: epoch * steps, total });
  for (let taken = 1; taken <= steps; taken++) {
    const index = epoch * steps + taken - 1;
    const batch = batches.next().value;
    const { loss, detail } = step({
      batch,
      rate: settings.learningRate * cosineSchedule(index, total),
      index,
      random,
    });
    checkLoss(loss, `at step ${taken} of epoch ${epoch + 1}`);
    summed += loss;
    seen += batch.labels.length;
    const parts = [`epoch ${epoch + 1}/${epochs}`, `loss ${(summed / taken).toFixed(3)}`, detail];
    onProgress({ type: 'progress', stage, done: index + 1, total, detail: parts.filter(Boolean).join(', ') });
    // A step blocks the thread. This lets timers, signals and the caller's other work through.
    await setImmediate();
  }
  return { loss: summed / steps, images: seen };
}
