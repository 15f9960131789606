import { setImmediate } from 'node:timers/promises';
import { orderedBatches, shuffledBatches, stepsPerEpoch, type Batch } from '../data/batches.js';
import type { Images } from '../data/dataset.js';
import { hasTargets } from '../data/form.js';
import { outputWithoutPadding, paddingOf } from '../data/padding.js';
import { allOps, type Assignment, type Graph } from '../graph/ir.js';
import { DivergenceError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { toChannelsLast } from './layout.js';
import type { LayerMasks } from './masking.js';
import { scorerOf, trivialOutputs, type Scores } from './scores.js';
import type { TrainingSettings } from './settings.js';
import { countCorrect, inOwnUnits, inputsOf, originalOf, type Task } from './task.js';
import type { Trainer } from './trainer.js';

/** Puts the error of a mean near 2% of a standard deviation, even for a layer with one value an image. */
const STATISTICS_IMAGES = 2048;

/** A batch blocks the thread, so signals get their turn between two of them. */
export async function* reported<T>(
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

export interface Quality {
  /** Null without classes. Where each position has one, it is the share of positions. */
  accuracy: number | null;
  /** Of a task with targets. */
  scores?: Scores;
}

/** Sums up how good a model's first output is, batch by batch. The output is laid out as in ONNX. */
export function tallyOf(
  graph: Graph,
  task: Task,
): { add(output: Pick<StoredTensor, 'values'>, batch: Batch): void; result(): Quality } {
  const { form, labels } = task;
  if (labels === 'none') return { add: () => undefined, result: () => ({ accuracy: null }) };
  if (hasTargets(form)) {
    const scorer = scorerOf(form);
    return {
      add({ values }, batch) {
        const count = batch.labels.length;
        const shape = [count, form.outputs, values.length / (count * form.outputs)];
        const output = inOwnUnits(task, { shape, values });
        scorer.add((form.classesLast ? output : toChannelsLast(output)).values, batch);
      },
      result: () => scorer.result(),
    };
  }
  let [correct, count] = [0, 0];
  return {
    add({ values }, batch) {
      correct += countCorrect(graph, { shape: [], values }, batch.labels);
      count += batch.labels.length;
    },
    result: () => ({ accuracy: correct / count }),
  };
}

/** Accuracies are null without classes. A task with targets has scores. */
export interface Metrics {
  testAccuracy: number | null;
  validationAccuracy: number | null;
  test?: Scores;
  validation?: Scores;
}

export function metricsOf(test: Quality, validation: Quality): Metrics {
  return {
    testAccuracy: test.accuracy,
    validationAccuracy: validation.accuracy,
    ...(test.scores && { test: test.scores, validation: validation.scores }),
  };
}

/** The scores that a model has to beat, where the task has targets. */
export function baselineOf({ form, labels }: Task, images: Images, batchSize: number): Scores | undefined {
  if (!hasTargets(form) || labels === 'none') return undefined;
  const scorer = scorerOf(form);
  for (const batch of orderedBatches(images, batchSize)) scorer.add(trivialOutputs(form, batch), batch);
  return scorer.result().scores;
}

export interface Evaluation extends Quality {
  /** Those of the teacher, and the differences from it. */
  original?: Quality & { outputs: OutputError[] };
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

/** Sees the outputs for each batch, and any teacher's, laid out as in ONNX and in the user's own units. */
export interface Follower {
  add(batch: Batch, outputs: Float32Array[], originals?: Float32Array[]): void;
}

export async function evaluate(
  trainer: Trainer,
  images: Images,
  batchSize: number,
  stage: string,
  onProgress: OnProgress,
  follower?: Follower,
): Promise<Evaluation> {
  const { graph, task, teacher } = trainer;
  const differences = graph.outputs.map((name) => new Difference(name));
  const batches = orderedBatches(images, batchSize);
  const valuesOf = (output: StoredTensor): Float32Array => inOwnUnits(task, output).values;
  const [own, before] = [tallyOf(graph, task), tallyOf(graph, task)];
  for await (const batch of reported(batches, Math.ceil(images.count / batchSize), stage, onProgress)) {
    const outputs = trainer.outputs(batch);
    if (!outputs.every(({ values }) => values.every(Number.isFinite)))
      throw new DivergenceError("The trained model's outputs are NaN or infinite.");
    const originals = batch.taught ? [batch.taught] : teacher?.outputs(inputsOf(graph, task, batch));
    const padding = paddingOf(batch);
    originals?.forEach((original, index) => {
      const counted = (output: StoredTensor): Float32Array =>
        outputWithoutPadding(graph.outputs[index], output, padding);
      differences[index].add(counted(outputs[index]), counted(original));
    });
    own.add(outputs[0], batch);
    if (originals) before.add(originals[0], batch);
    follower?.add(batch, outputs.map(valuesOf), originals?.map(valuesOf));
  }
  return {
    ...own.result(),
    original: originalOf(task) && { ...before.result(), outputs: differences.map(({ error }) => error) },
  };
}
