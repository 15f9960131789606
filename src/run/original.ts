/** Looks at the model that is to be pruned, before any work is spent on it. */
import { createHash } from 'node:crypto';
import { orderedBatches } from '../data/batches.js';
import { subset, type Dataset } from '../data/dataset.js';
import { hasTargets } from '../data/form.js';
import type { Graph, Model } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { FreeDimensions } from '../onnx/inputs.js';
import { answersData } from '../options/preprocessing.js';
import { batchOf, outputDifference } from '../quality/check.js';
import { withChecker } from '../quality/reach.js';
import type { RunTarget } from '../quality/verdict.js';
import { importModel, type Imported } from '../runtime/import.js';
import { Inspection } from '../runtime/inspection.js';
import type { Runnable } from '../runtime/runnable.js';
import { InputError, listSome } from '../support/errors.js';
import { formatPercent, product, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { bytesOf, type StoredTensor } from '../support/safetensors.js';
import {
  countCorrect,
  endsInSigmoid,
  feedsOf,
  inOwnUnits,
  inputsOf,
  LEAST_SKILL,
  type Task,
} from '../train/task.js';
import { foldedOnly } from '../train/units.js';
import type { RunContext } from './training.js';

const SCORED_IMAGES = 256;
/** Looser than for an export: a deep model's rounding adds up, and only a misreading has to show. */
const READING_TOLERANCE = 1e-2;

/** The same nodes have other channel groups in a positional graph, so the two readings must differ here. */
export function digestOf({ graph, weights }: Model): string {
  const hash = createHash('sha256').update(JSON.stringify([graph.inputs, graph.nodes]));
  if (!graph.isPositional) hash.update('typed');
  for (const values of weights.values()) hash.update(bytesOf(values));
  return hash.digest('hex');
}

/** A resumed run needs the graph that has its `digest`, which an earlier release may have read another way. */
export async function importOriginal(path: string, shapes: string[], digest?: string): Promise<Imported> {
  const model = await importModel(path, shapes);
  return digest === undefined || digest === digestOf(model)
    ? model
    : importModel(path, shapes, { isPositional: true });
}

/** The user's own file, as it is timed. */
export async function runnableOriginal(
  path: string,
  shape: string[] | undefined,
  batch: number,
): Promise<Runnable> {
  const read = await Inspection.with(new FreeDimensions(shape, batch), (inspection) =>
    inspection.runnable(path),
  );
  return read();
}

function scoresOf(graph: Graph): number {
  return product(inferShapes(graph)(graph.outputs[0]));
}

function hasFittingLabels({ graph }: Model, { classes, train }: Dataset, onProgress: OnProgress): boolean {
  if (graph.outputs.length === 1 && Math.max(2, scoresOf(graph)) === classes) return true;
  const reason =
    classes === 0
      ? `The ${train.inputs ? 'examples' : 'images'} have no labels`
      : `The model does not give one score for each of the data's ${classes} classes`;
  onProgress({
    type: 'note',
    message: `${reason}, so the pruned model learns from the original's outputs alone.`,
  });
  return false;
}

/** In standardised units, the cut and the loss treat channels of any scale alike. */
export function scaledTask(model: Model, data: Dataset, task: Task): Task {
  if (!task.standard) return task;
  const hasScale = hasTargets(data.form) && answersData(model.graph, data);
  return foldedOnly(model, hasScale ? task : { ...task, standard: { inputs: task.standard.inputs } });
}

/** The original's outputs are what a pruned model learns. Targets only score the two. */
function useOfTargets({ graph }: Model, data: Dataset, onProgress: OnProgress): Task['labels'] {
  if (answersData(graph, data)) return 'scored';
  onProgress({
    type: 'note',
    message: "The model's output does not have the shape of the targets, so it gets no scores.",
  });
  return 'none';
}

/** A model that gives NaN has nothing to teach, and would pass for one that was misread. */
function checkNumbers({ graph, weights }: Model, name: string, outputs: StoredTensor[]): void {
  const slot = outputs.findIndex(({ values }) => !values.every(Number.isFinite));
  if (slot < 0) return;
  const broken = [...weights].flatMap(([weight, values]) => (values.some(Number.isNaN) ? weight : []));
  const cause =
    broken.length > 0
      ? `Its training probably diverged, so save it from an earlier checkpoint. These weights hold NaN:\n${listSome(broken)}`
      : 'Check --mean and --std, and that the data holds what the model takes.';
  throw new InputError(
    `${name} gives NaN or infinite values in its output "${graph.outputs[slot]}". ${cause}`,
  );
}

/** Throws unless the model gives what its file gives in ONNX Runtime. Returns the difference. */
export async function checkReading(
  model: Model,
  { data, task }: Pick<RunContext, 'data' | 'task'>,
  original: Runnable,
  runTarget: Pick<RunTarget, 'profile' | 'isAtHand'>,
): Promise<number> {
  const [{ graph }, batch] = [model, batchOf(data.train, original.inputs[0].shape[0])];
  const teacher = new (await import('../train/teacher.js')).Teacher(model);
  let expected: StoredTensor[];
  try {
    expected = teacher.outputs(inputsOf(graph, task, batch)).map((output) => inOwnUnits(task, output));
  } finally {
    teacher.dispose();
  }
  checkNumbers(model, original.name, expected);
  const difference = await withChecker(runTarget, (target) =>
    outputDifference(target, graph, original, feedsOf(graph, task, batch), expected),
  );
  if (difference <= READING_TOLERANCE) return difference;
  throw new Error(
    `As Trimtab reads it, ${original.name} gives other outputs than in ONNX Runtime, by ${difference}. It cannot be cut.`,
  );
}

/** Checks that the model was read rightly, and finds whether the labels are fit to learn from. */
export async function examine(
  { data, task, settings, onProgress }: RunContext,
  original: Runnable,
  runTarget: Pick<RunTarget, 'profile' | 'isAtHand'>,
): Promise<{ labels: Task['labels']; difference: number }> {
  const model = task.teacher!;
  const { graph } = model;
  const difference = await checkReading(model, { data, task }, original, runTarget);
  const { Teacher } = await import('../train/teacher.js');
  const teacher = new Teacher(model);
  try {
    if (hasTargets(data.form)) return { labels: useOfTargets(model, data, onProgress), difference };
    if (!hasFittingLabels(model, data, onProgress)) return { labels: 'none', difference };
    const images = subset(
      data.train,
      new Random('scored').shuffled(range(data.train.count)).slice(0, SCORED_IMAGES),
    );
    let correct = 0;
    for (const each of orderedBatches(images, settings.batchSize))
      correct += countCorrect(graph, teacher.outputs(inputsOf(graph, task, each))[0], each.labels);
    const [accuracy, chance] = [correct / images.count, 1 / data.classes];
    // Cross-entropy would let all its scores shift together, and thresholds on them would break.
    const isOneAgainstAll = endsInSigmoid(graph) || scoresOf(graph) === 1;
    if (accuracy >= chance + LEAST_SKILL * (1 - chance))
      return { labels: isOneAgainstAll ? 'scored' : task.labels, difference };
    const advice = data.train.inputs
      ? `examples. Check ${data.train.read(0).text ? 'the tokenizer' : 'how the arrays were prepared'}, and that their labels number the classes as it does`
      : 'images. Check --mean, --std and --bgr, and that its classes are in the alphabetical order of the folders';
    const message = `The original is right on only ${formatPercent(accuracy)} of these ${advice}. The labels will play no part in the training.`;
    onProgress({ type: 'warning', message });
    return { labels: 'scored', difference };
  } finally {
    teacher.dispose();
  }
}
