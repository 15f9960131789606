/** Fits a new head to the features of a trained body, which runs once over the examples. */
import { orderedBatches } from '../data/batches.js';
import { subset, type Images } from '../data/dataset.js';
import { hasTargets } from '../data/form.js';
import { headOf, upTo } from '../graph/head.js';
import type { Model, Network, Weights } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { InputError } from '../support/errors.js';
import { grouped, product, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import type { StoredTensor } from '../support/safetensors.js';
import { reported } from './evaluate.js';
import { fitLinear } from './linear-fit.js';
import { inputsOf, standardised, type Task } from './task.js';
import { Teacher } from './teacher.js';

/** Features and targets: 256 MB. */
const MOST_VALUES = 2 ** 26;
/** Enough for a start from which all weights go on to learn. */
const START = { examples: 2048, ofEachClass: 10 };

/** At most `most` examples. The classes take turns, so that a rare one is not left out. */
export function sampleOf(images: Images, most: number, seed: number): Images {
  if (images.count <= most) return images;
  const order = new Random(seed, 'head').shuffled(range(images.count));
  const classes = [...grouped(order, (index) => String(images.read(index).label)).values()];
  const turns = classes.flatMap((members) =>
    members.map((index, turn) => ({ index, turn: turn / members.length })),
  );
  return subset(
    images,
    turns
      .sort((a, b) => a.turn - b.turn)
      .slice(0, most)
      .map(({ index }) => index),
  );
}

/** For how many examples the features and targets of a network's head fit in memory. */
export function roomForFeatures(graph: Network): number {
  const [outputs, width] = graph.weights[headOf(graph)!.layer.inputs[1]];
  return Math.floor(MOST_VALUES / (width + outputs));
}

/** Each output of `body` and the targets, with a row for each example. Classes become probabilities. */
export async function featuresOf(
  body: Model,
  task: Task,
  images: Images,
  { outputs, batchSize, stage }: { outputs: number; batchSize: number; stage: string },
  onProgress: OnProgress,
): Promise<{ features: StoredTensor[]; targets: StoredTensor }> {
  const [{ count }, { graph }, smoothing] = [images, body, task.labelSmoothing ?? 0];
  const rowsOf = (width: number): StoredTensor => ({
    shape: [count, width],
    values: new Float32Array(count * width),
  });
  const [features, targets] = [
    graph.outputs.map((name) => rowsOf(product(inferShapes(graph)(name)))),
    rowsOf(outputs),
  ];
  targets.values.fill(smoothing / outputs);
  const runner = new Teacher(body);
  try {
    let row = 0;
    for await (const batch of reported(
      orderedBatches(images, batchSize),
      Math.ceil(count / batchSize),
      stage,
      onProgress,
    )) {
      runner
        .outputs(inputsOf(graph, task, batch))
        .forEach(({ values }, slot) => features[slot].values.set(values, row * features[slot].shape[1]));
      if (hasTargets(task.form))
        targets.values.set(standardised(batch.targets!, task.standard?.outputs), row * outputs);
      else
        batch.labels.forEach(
          (label, slot) => (targets.values[(row + slot) * outputs + label] += 1 - smoothing),
        );
      row += batch.labels.length;
    }
  } finally {
    runner.dispose();
  }
  if (!features.every(({ values }) => values.every(Number.isFinite)))
    throw new InputError(
      `The features of ${graph.name} are NaN or infinite for this data. Check --mean and --std.`,
    );
  return { features, targets };
}

/**
 * The model's weights, with those of its pooled head at their optimum. Fine-tuning from there keeps the features that
 * the large gradients of a random head would distort (Kumar et al., arXiv 2202.10054). With `isFinal`, no steps follow.
 */
export async function withFittedHead(
  model: Model,
  task: Task,
  training: Images,
  { batchSize, seed, isFinal }: { batchSize: number; seed: number; isFinal: boolean },
  onProgress: OnProgress,
): Promise<Weights> {
  const [source, matrix, bias] = headOf(model.graph)!.layer.inputs;
  const [[outputs], room] = [model.graph.weights[matrix], roomForFeatures(model.graph)];
  const wanted = isFinal ? Infinity : Math.max(START.examples, START.ofEachClass * outputs);
  const images = sampleOf(training, Math.min(room, wanted), seed);
  const { count } = images;
  if (isFinal && count < training.count)
    onProgress({
      type: 'note',
      message: `The head is fitted to the ${count} of ${training.count} examples whose features fit in memory.`,
    });

  const how = { outputs, batchSize, stage: 'Computing features' };
  const { features, targets } = await featuresOf(upTo(model, source), task, images, how, onProgress);
  const layer = await fitLinear(
    features[0],
    targets,
    hasTargets(task.form) ? 'squares' : 'crossEntropy',
    onProgress,
  );
  return new Map(model.weights).set(matrix, layer.matrix).set(bias, layer.bias);
}
