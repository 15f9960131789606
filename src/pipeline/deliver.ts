/** The end of every run: train the network, export it, check it in ONNX Runtime, time it, and report. */
import { orderedBatches, type Batch } from '../data/batches.js';
import { writeArchitecture, type Architecture } from '../graph/architecture.js';
import type { Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { writeTable } from '../latency/table.js';
import { withLoaded } from '../runtime/rounds.js';
import { runnableModel, type Runnable } from '../runtime/runnable.js';
import { withTarget, type Target } from '../runtime/target.js';
import { writeAtomic, writeJson } from '../support/write.js';
import { range, roundTo, sum } from '../support/numbers.js';
import { accuracy, estimateStatistics } from '../train/evaluate.js';
import { transposed } from '../train/layout.js';
import type { Checkpoint, Epoch } from './checkpoint.js';
import { withChecker } from './reach.js';
import { trainRemaining, withTrainer, type RunContext } from './training.js';
import { judge, type Goal, type TargetResult } from './verdict.js';

export interface RunResult {
  targets: TargetResult[];
  metrics: { testAccuracy: number; validationAccuracy: number };
  params: number;
  macs: number;
  /** In all weight and architecture steps, of the search too. */
  imagesSeen: number;
  seed: number;
  /** The option taken at each decision of the space. */
  choices: Record<string, string>;
  backend: string;
  /** The largest difference between the logits of ONNX Runtime and of training, relative to the largest logit. */
  outputDifference: number;
  history: Epoch[];
  /** The run's folder, and the files in it by their role. */
  out: string;
  files: Record<string, string>;
}

const CHECKED_IMAGES = 32;
/** Rounding gives about 1e-6, and a fault in the export about 1. */
const OUTPUT_TOLERANCE = 1e-4;

async function outputDifference(
  target: Target,
  graph: Network,
  model: Runnable,
  batch: Batch,
  expected: Float32Array,
): Promise<number> {
  const inputs = {
    [graph.inputs[0].name]: transposed({ shape: batch.shape, values: batch.pixels }, [0, 3, 1, 2]),
  };
  const outputs = await withLoaded(target, [model], ([id]) => target.run(id, inputs));
  const actual = outputs[graph.outputs[0]];
  const largest = (value: (index: number) => number): number =>
    range(expected.length).reduce((most, index) => Math.max(most, Math.abs(value(index))), 0);
  const difference =
    largest((index) => actual[index] - expected[index]) /
    Math.max(
      1,
      largest((index) => expected[index]),
    );
  if (difference <= OUTPUT_TOLERANCE) return roundTo(difference, 2);
  throw new Error(
    `In ${target.device.runtime}, the exported model's outputs differ from the trained model's by ${roundTo(difference, 2)}, ` +
      `where ${OUTPUT_TOLERANCE} is allowed. No model was written; the weights are in the checkpoint.`,
  );
}

export async function deliver(
  context: RunContext,
  architecture: Architecture,
  start: Checkpoint,
  goal: Goal,
): Promise<RunResult> {
  const { run, data, settings, backend, onProgress } = context;
  const { graph, choices } = architecture;
  writeArchitecture(run.file('architecture'), architecture);
  const [batch] = orderedBatches(data.validation, Math.min(CHECKED_IMAGES, settings.batchSize));
  const { history, metrics, weights, logits } = await withTrainer(
    context,
    graph,
    start,
    async (trainer, save) => {
      const state = await trainRemaining(context, trainer, start.state, save);
      if (graph.nodes.some(({ op }) => op === 'BatchNormalization'))
        estimateStatistics(trainer, data.train, settings, onProgress);
      const validationAccuracy = accuracy(
        trainer,
        data.validation,
        settings.batchSize,
        'Validating',
        onProgress,
      );
      const testAccuracy = accuracy(trainer, data.test, settings.batchSize, 'Testing', onProgress);
      save(state);
      return {
        ...state,
        ...trainer.save(),
        metrics: { testAccuracy, validationAccuracy },
        logits: trainer.predict(batch),
      };
    },
  );

  const model = runnableModel({ graph, weights }, goal.profile.batch);
  const difference = await withChecker(goal, (target) =>
    outputDifference(target, graph, model, batch, logits),
  );
  writeAtomic(run.file('model'), model.source);
  const judgeOn = (target?: Target): ReturnType<typeof judge> =>
    judge(target, goal, graph, model, onProgress);
  const { verdict, table } = await (goal.isAtHand
    ? withTarget(goal.profile, judgeOn, { onProgress })
    : judgeOn());
  if (table) writeTable(run.file('table'), table);
  const result = {
    targets: [verdict],
    metrics,
    params: countParameters(graph),
    macs: countMacs(graph),
    imagesSeen: sum(history.map(({ images }) => images)),
    seed: settings.seed,
    choices,
    backend,
    outputDifference: difference,
    history,
    out: run.path,
    files: run.files(),
  };
  writeJson(run.file('result'), result);
  return result;
}
