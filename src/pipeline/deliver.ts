/** The end of every run: train the network, export it, check it in ONNX Runtime, time it, and report. */
import { orderedBatches, type Batch } from '../data/batches.js';
import { writeArchitecture, type Architecture } from '../graph/architecture.js';
import type { Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { predict } from '../latency/predict.js';
import type { Table } from '../latency/table.js';
import { timeWhenQuiet, USUAL_DRIFT } from '../latency/verify.js';
import { describeDevice, isSameDevice } from '../runtime/device.js';
import { timeModels } from '../runtime/measure.js';
import type { Profile } from '../runtime/profile.js';
import { withLoaded } from '../runtime/rounds.js';
import { runnableModel, type Runnable } from '../runtime/runnable.js';
import { withTarget, type Target } from '../runtime/target.js';
import { writeAtomic, writeJson } from '../support/files.js';
import { formatPercent, range, roundTo, sum } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { accuracy, estimateStatistics } from '../train/evaluate.js';
import { transposed } from '../train/layout.js';
import type { Checkpoint, Epoch } from './checkpoint.js';
import { trainRemaining, withTrainer, type RunContext } from './training.js';

export interface TargetResult {
  profile: string;
  /** Null for a training without `--budget`. */
  budgetMs: number | null;
  /** Null for a training without `--table`. */
  predictedMs: number | null;
  /** The median. Null when the table is of another device. */
  measuredMs: number | null;
  /** By the measurement, or else by the prediction. True without a budget. */
  met: boolean;
}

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

export interface Goal {
  profile: Profile;
  table?: Table;
  budgetMs?: number;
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
    `In ${target.device.runtime}, the exported model's outputs differ from the trained model's by ${difference}, ` +
      `where ${OUTPUT_TOLERANCE} is allowed. No model was written; the weights are in the checkpoint. ` +
      'Resume with --backend builtin to rule out the reduced precision of a GPU.',
  );
}

async function measuredMs(
  target: Target,
  model: Runnable,
  table: Table | undefined,
  onProgress: OnProgress,
): Promise<number | null> {
  if (!table) return (await timeModels(target, [model], onProgress))[0].medianMs;
  if (!isSameDevice(table.device, target.device)) {
    const message = `The table is of another device (${describeDevice(table.device)}). Run "trimtab measure" on the model there.`;
    onProgress({ type: 'note', message });
    return null;
  }
  const { timings, slowness } = await timeWhenQuiet(target, table, [model], onProgress);
  if (Math.abs(slowness - 1) > 2 * USUAL_DRIFT) {
    const message = `This machine now takes ${formatPercent(slowness)} of the table's times. Other work or its power settings may be why.`;
    onProgress({ type: 'warning', message });
  }
  return timings[0].medianMs;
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

  const model = runnableModel({ graph, weights });
  const { profile, table, budgetMs = null } = goal;
  const checked = await withTarget(profile, async (target) => {
    const difference = await outputDifference(target, graph, model, batch, logits);
    writeAtomic(run.file('model'), model.source);
    return { difference, measuredMs: await measuredMs(target, model, table, onProgress) };
  });
  const predictedMs = table ? predict(table, graph).latencyMs : null;
  const met = budgetMs === null || (checked.measuredMs ?? predictedMs!) <= budgetMs;
  const result = {
    targets: [{ profile: profile.name, budgetMs, predictedMs, measuredMs: checked.measuredMs, met }],
    metrics,
    params: countParameters(graph),
    macs: countMacs(graph),
    imagesSeen: sum(history.map(({ images }) => images)),
    seed: settings.seed,
    choices,
    backend,
    outputDifference: checked.difference,
    history,
    out: run.path,
    files: run.files(),
  };
  writeJson(run.file('result'), result);
  return result;
}
