/** The end of a run for int8 targets: quantise the trained model, and find what that costs and gains. */
import type { Batch } from '../data/batches.js';
import { subset, type Images } from '../data/dataset.js';
import { fixedBatch, type Model, type Network } from '../graph/ir.js';
import { batchOf } from '../quality/check.js';
import { worstOf, type QualityCheck } from '../quality/grade.js';
import { quantiseModel, type FloatModel } from '../quality/int8.js';
import type { QualityMeter } from '../quality/meter.js';
import { withChecker } from '../quality/reach.js';
import type { RunTarget } from '../quality/verdict.js';
import type { Int8Result } from '../report/result.js';
import { timeModels } from '../runtime/measure.js';
import { withLoaded } from '../runtime/rounds.js';
import { runnableModel, type Runnable } from '../runtime/runnable.js';
import type { Target } from '../runtime/target.js';
import { formatMs, formatPercent, lazily, range, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import {
  Difference,
  metricsOf,
  tallyOf,
  type Metrics,
  type OutputError,
  type Quality,
} from '../train/evaluate.js';
import type { Scores } from '../train/scores.js';
import { feedsOf, type Task } from '../train/task.js';
import { toOwnUnits } from '../train/units.js';
import { meterFor } from './grading.js';
import type { RunContext } from './training.js';

export interface QuantisedRun {
  content: Uint8Array;
  metrics: Metrics & { outputErrors?: OutputError[] };
  int8: Int8Result;
  qualityCheck?: QualityCheck;
  /** Against the original, or else the float32 model. */
  meter: QualityMeter;
}

const CALIBRATION_IMAGES = 512;
/** Calibration holds every inner value of a batch at once. */
const BATCH_SIZE = 8;
const MOST_ACCURACY_LOST = 0.01;
const MOST_OUTPUT_ERROR = 0.1;
const MOST_SCORE_LOST = { r2: 0.01, meanIou: 0.01, psnr: 0.5 };

/** Every image once. A model of a fixed batch size gets its last batch filled up, beyond `own`. */
function batchesFor(graph: Network, images: Images): Generator<{ batch: Batch; own: Batch }> {
  const size = fixedBatch(graph) ?? BATCH_SIZE;
  return lazily(range(Math.ceil(images.count / size)), (step) => {
    const count = Math.min(size, images.count - step * size);
    const indices = range(count).map((index) => step * size + index);
    const own = batchOf(subset(images, indices), count);
    return { batch: count < (fixedBatch(graph) ?? 0) ? batchOf(subset(images, indices), size) : own, own };
  });
}

/** A model whose inputs and outputs may have other names than the graph's, in the same order. */
export type Rival = Runnable & { names?: { inputs: string[]; outputs: string[] } };

interface Scoring {
  images: Images;
  stage: string;
  /** Sees each batch with the outputs of every model. */
  follow?: (batch: Batch, outputs: Float32Array[][]) => void;
}

/** The quality of each of `models`, and how far the outputs of the first lie from those of each other. */
export function score(
  { task, onProgress }: Pick<RunContext, 'task' | 'onProgress'>,
  target: Target,
  graph: Network,
  models: Rival[],
  { images, stage, follow }: Scoring,
): Promise<{ accuracies: (number | null)[]; qualities: Quality[]; errors: OutputError[][] }> {
  return withLoaded(target, models, async (ids) => {
    const differences = ids.slice(1).map(() => graph.outputs.map((name) => new Difference(name)));
    const tallies = ids.map(() => tallyOf(graph, { ...task, standard: undefined }));
    let done = 0;
    for (const { batch, own } of batchesFor(graph, images)) {
      const count = own.labels.length;
      const feed = feedsOf(graph, task, batch);
      const outputsOf = async (model: number): Promise<Float32Array[]> => {
        const { names } = models[ids.indexOf(model)];
        const named = graph.inputs.map(
          ({ name }, slot) => [names?.inputs[slot] ?? name, feed[name]] as const,
        );
        const outputs = await target.run(model, Object.fromEntries(named));
        const share = (values: Float32Array): number => (values.length * count) / batch.labels.length;
        return (names?.outputs ?? graph.outputs).map((name) =>
          outputs[name].subarray(0, share(outputs[name])),
        );
      };
      const all: Float32Array[][] = [];
      for (const id of ids) all.push(await outputsOf(id));
      follow?.(own, all);
      const [outputs, ...others] = all;
      for (const [index, other] of others.entries())
        other.forEach((values, slot) => differences[index][slot].add(outputs[slot], values));
      for (const [index, [values]] of all.entries()) tallies[index].add({ values }, own);
      onProgress({ type: 'progress', stage, done: (done += count), total: images.count });
    }
    const qualities = tallies.map((tally) => tally.result());
    return {
      accuracies: qualities.map(({ accuracy }) => accuracy),
      qualities,
      errors: differences.map((each) => each.map(({ error }) => error)),
    };
  });
}

/** What int8 costs, in words, where that is worth a warning. */
export function int8Loss({
  accuracyLost,
  outputError,
}: Pick<Int8Result, 'accuracyLost' | 'outputError'>): string | undefined {
  if (accuracyLost === null ? outputError <= MOST_OUTPUT_ERROR : accuracyLost <= MOST_ACCURACY_LOST)
    return undefined;
  return accuracyLost === null
    ? `changes the outputs by ${formatPercent(outputError)}`
    : `loses ${(100 * accuracyLost).toFixed(1)} points of test accuracy`;
}

export function scoreLoss(float: Scores = {}, int8: Scores = {}): string | undefined {
  const names = Object.keys(MOST_SCORE_LOST) as (keyof typeof MOST_SCORE_LOST)[];
  const name = names.find((each) => (float[each] ?? 0) - (int8[each] ?? 0) > MOST_SCORE_LOST[each]);
  return name && `lowers the test ${name} from ${roundTo(float[name]!, 3)} to ${roundTo(int8[name]!, 3)}`;
}

/** A seeded draw from the training images. */
export function calibration(
  graph: Network,
  task: Task,
  train: Images,
  seed: number,
): Pick<FloatModel, 'feeds'> & { count: number } {
  const images = subset(
    train,
    new Random(seed, 'int8').shuffled(range(train.count)).slice(0, CALIBRATION_IMAGES),
  );
  return {
    count: images.count,
    feeds: () => lazily(batchesFor(graph, images), ({ batch }) => feedsOf(graph, task, batch)),
  };
}

/** Calibrates on training images, and scores the result in ONNX Runtime. Its times are still to be taken. */
export async function quantiseRun(
  context: RunContext,
  model: Model,
  runTarget: RunTarget,
  { accuracy: floatTestAccuracy, scores: floatTest, baseline }: Quality & { baseline?: Scores },
): Promise<QuantisedRun> {
  const [{ data, task, settings, onProgress }, { graph }] = [context, model];
  const float = runnableModel(model);
  const { feeds, count } = calibration(graph, task, data.train, settings.seed);
  const { content, ...nodes } = await quantiseModel(
    { name: graph.name, content: float.source, feeds },
    onProgress,
  );
  const int8 = { ...float, source: content };
  const rivals = [float, ...(task.teacher ? [runnableModel(toOwnUnits(task.teacher, task))] : [])];
  const [ofRun, ofInt8] = [meterFor(context, graph), meterFor(context, graph, 'float32')];
  const follow: Scoring['follow'] = (batch, [outputs, floats, originals]) => {
    ofRun.add(batch, outputs, originals);
    ofInt8.add(batch, outputs, floats);
  };
  const [validation, test] = await withChecker(runTarget, async (target) => [
    await score(context, target, graph, [int8], { images: data.validation, stage: 'Validating in int8' }),
    await score(context, target, graph, [int8, ...rivals], {
      images: data.test,
      stage: 'Testing in int8',
      follow,
    }),
  ]);
  const [fromFloat, fromOriginal] = test.errors;
  const [testAccuracy] = test.accuracies;
  const result: Int8Result = {
    floatTestAccuracy,
    ...(floatTest && { floatTest }),
    accuracyLost: testAccuracy === null ? null : roundTo(floatTestAccuracy! - testAccuracy, 6),
    outputError: Math.max(...fromFloat.map(({ relativeError }) => relativeError)),
    profile: runTarget.profile.name,
    floatMs: null,
    int8Ms: null,
    calibrationImages: count,
    ...nodes,
  };
  const loss = scoreLoss(floatTest, test.qualities[0].scores) ?? int8Loss(result);
  if (loss) onProgress({ type: 'warning', message: `int8 ${loss}. The run keeps the float32 model too.` });
  const metrics = {
    ...metricsOf(test.qualities[0], validation.qualities[0]),
    ...(fromOriginal && { outputErrors: fromOriginal }),
  };
  const [after, floatScores, before] = test.qualities.map(({ scores }) => scores);
  const checks = [
    ofRun.check({ after, before, baseline }),
    ofInt8.check({ after, before: floatScores, baseline }),
  ].flatMap((check) => check ?? []);
  const qualityCheck = checks.length > 0 ? worstOf(checks) : undefined;
  return { content, metrics, int8: result, qualityCheck, meter: task.teacher ? ofRun : ofInt8 };
}

/** Times a model in both precisions, in the same rounds, and warns if int8 is the slower. */
export async function timeBothPrecisions(
  target: Target,
  float: Runnable,
  int8: Runnable,
  onProgress: OnProgress,
): Promise<{ floatMs: number; int8Ms: number }> {
  const [floatMs, int8Ms] = (await timeModels(target, [float, int8], onProgress)).map(
    (each) => each.medianMs,
  );
  if (int8Ms > floatMs) {
    const message =
      `On ${target.profile.name}, int8 is slower than float32: ${formatMs(int8Ms)} against ${formatMs(floatMs)}. ` +
      "Unless the file's size matters more, use a float32 profile.";
    onProgress({ type: 'warning', message });
  }
  return { floatMs, int8Ms };
}
