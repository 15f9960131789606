import { orderedBatches, shuffledBatches, stepsPerEpoch } from '../data/batches.js';
import type { Images } from '../data/dataset.js';
import { DivergenceError } from '../support/errors.js';
import { argMax } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { TrainingSettings } from './settings.js';
import type { Trainer } from './trainer.js';

/** Puts the error of a mean near 2% of a standard deviation, even for a layer with one value an image. */
const STATISTICS_IMAGES = 2048;

function* reported<T>(
  items: Iterator<T>,
  total: number,
  stage: string,
  onProgress: OnProgress,
): Generator<T> {
  for (let done = 0; done < total; done++) {
    onProgress({ type: 'progress', stage, done, total });
    yield items.next().value as T;
  }
  onProgress({ type: 'progress', stage, done: total, total });
}

/** Re-estimates batch-norm statistics on training images as they are, without augmentation. */
export function estimateStatistics(
  trainer: Trainer,
  images: Images,
  { batchSize, seed }: TrainingSettings,
  onProgress: OnProgress,
): void {
  const count = Math.min(stepsPerEpoch(images, batchSize), Math.ceil(STATISTICS_IMAGES / batchSize));
  const batches = shuffledBatches(images, { batchSize, augment: 'none' }, new Random(seed, 'statistics'));
  trainer.estimateStatistics(reported(batches, count, 'Estimating batch-norm statistics', onProgress));
}

export function accuracy(
  trainer: Trainer,
  images: Images,
  batchSize: number,
  stage: string,
  onProgress: OnProgress,
): number {
  let correct = 0;
  for (const batch of reported(
    orderedBatches(images, batchSize),
    Math.ceil(images.count / batchSize),
    stage,
    onProgress,
  )) {
    const logits = trainer.predict(batch);
    if (!logits.every(Number.isFinite))
      throw new DivergenceError("The trained model's outputs are NaN or infinite.");
    const classes = logits.length / batch.labels.length;
    correct += batch.labels.filter(
      (label, row) => argMax(logits.subarray(row * classes, (row + 1) * classes)) === label,
    ).length;
  }
  return correct / images.count;
}
