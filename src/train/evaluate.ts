import { setImmediate } from 'node:timers/promises';
import { orderedBatches, shuffledBatches, stepsPerEpoch } from '../data/batches.js';
import type { Images } from '../data/dataset.js';
import { allOps, type Assignment } from '../graph/ir.js';
import { DivergenceError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { LayerMasks } from './masking.js';
import type { TrainingSettings } from './settings.js';
import { countCorrect, inputOf } from './task.js';
import type { Trainer } from './trainer.js';

/** Puts the error of a mean near 2% of a standard deviation, even for a layer with one value an image. */
const STATISTICS_IMAGES = 2048;

/** A batch blocks the thread, so signals get their turn between two of them. */
async function* reported<T>(
  items: Iterator<T>,
  total: number,
  stage: string,
  onProgress: OnProgress,
): AsyncGenerator<T> {
  for (let done = 0; done < total; done++) {
    onProgress({ type: 'progress', stage, done, total });
    await setImmediate();
    yield items.next().value as T;
  }
  onProgress({ type: 'progress', stage, done: total, total });
}

/** Re-estimates batch-norm statistics on training images as they are, without augmentation. */
export async function estimateStatistics(
  trainer: Trainer,
  images: Images,
  { batchSize, seed }: TrainingSettings,
  onProgress: OnProgress,
  { assignment, masks }: { assignment?: Assignment; masks?: LayerMasks } = {},
): Promise<void> {
  const hasNorms = allOps(trainer.graph).some(({ op }) => op === 'BatchNormalization');
  if (!hasNorms || trainer.task.statistics === 'stored') return;
  const count = Math.min(stepsPerEpoch(images, batchSize), Math.ceil(STATISTICS_IMAGES / batchSize));
  const batches = shuffledBatches(images, { batchSize, augment: 'none' }, new Random(seed, 'statistics'));
  const stage = 'Estimating batch-norm statistics';
  await trainer.estimateStatistics(reported(batches, count, stage, onProgress), assignment, masks);
}

export interface OutputError {
  output: string;
  /** The root mean square of the difference, as a share of that of the original's output. */
  relativeError: number;
  largestError: number;
}

export interface Evaluation {
  /** Null without labels. */
  accuracy: number | null;
  /** Those of the teacher, and the differences from it. */
  original?: { accuracy: number | null; outputs: OutputError[] };
}

export class Difference {
  private squares = 0;
  private originalSquares = 0;
  private largest = 0;

  constructor(private readonly output: string) {}

  add(values: Float32Array, original: Float32Array): void {
    for (let i = 0; i < values.length; i++) {
      this.squares += (values[i] - original[i]) ** 2;
      this.originalSquares += original[i] ** 2;
      this.largest = Math.max(this.largest, Math.abs(values[i] - original[i]));
    }
  }

  get error(): OutputError {
    const relativeError = roundTo(Math.sqrt(this.squares / (this.originalSquares || 1)), 3);
    return { output: this.output, relativeError, largestError: roundTo(this.largest, 3) };
  }
}

export async function evaluate(
  trainer: Trainer,
  images: Images,
  batchSize: number,
  stage: string,
  onProgress: OnProgress,
): Promise<Evaluation> {
  const { graph, task, teacher } = trainer;
  const differences = graph.outputs.map((name) => new Difference(name));
  const batches = orderedBatches(images, batchSize);
  let [correct, correctBefore] = [0, 0];
  for await (const batch of reported(batches, Math.ceil(images.count / batchSize), stage, onProgress)) {
    const outputs = trainer.outputs(batch);
    if (!outputs.every(({ values }) => values.every(Number.isFinite)))
      throw new DivergenceError("The trained model's outputs are NaN or infinite.");
    const originals = teacher?.outputs(inputOf(graph, task, batch));
    originals?.forEach(({ values }, index) => differences[index].add(outputs[index].values, values));
    if (task.labels === 'none') continue;
    correct += countCorrect(graph, outputs[0], batch.labels);
    if (originals) correctBefore += countCorrect(graph, originals[0], batch.labels);
  }
  const share = (count: number): number | null => (task.labels === 'none' ? null : count / images.count);
  return {
    accuracy: share(correct),
    original: teacher && { accuracy: share(correctBefore), outputs: differences.map(({ error }) => error) },
  };
}
