/** The end of every run: train the network, export it, check it in ONNX Runtime, time it, and report. */
import { existsSync, rmSync } from 'node:fs';
import { writeArchitecture, type Architecture } from '../graph/architecture.js';
import { inputShapeOf, type Input } from '../data/dataset.js';
import type { MaskName, TaskName } from '../data/form.js';
import { fixedBatch, type Network } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { sparsityOf } from '../graph/sparsity.js';
import { constantsOf, countParameters } from '../graph/weights.js';
import { runnableModel } from '../runtime/runnable.js';
import { withTarget, type Target } from '../runtime/target.js';
import { messageOf } from '../support/errors.js';
import { roundTo, sum } from '../support/numbers.js';
import { writeAtomic, writeJson } from '../support/write.js';
import {
  baselineOf,
  estimateStatistics,
  evaluate,
  type OutputError,
  metricsOf,
  type Metrics,
} from '../train/evaluate.js';
import type { Scores } from '../train/scores.js';
import { feedsOf, inOwnUnits, type Preprocessing, type Task } from '../train/task.js';
import { toOwnUnits } from '../train/units.js';
import { batchOf, outputDifference, toleranceFor } from '../quality/check.js';
import type { Checkpoint, Epoch } from './checkpoint.js';
import { quantiseRun, timeBothPrecisions, type Int8Result } from './deliver-int8.js';
import type { Findings, FindingsSource } from './findings.js';
import { saveTables, type Goals } from './goals.js';
import { withChecker } from '../quality/reach.js';
import { trainRemaining, withTrainer, type RunContext } from './training.js';
import { judge, type TargetResult } from '../quality/verdict.js';

export type { Int8Result };

interface Size {
  params: number;
  macs: number;
}

/** The fields from `task` on are absent for images that have one class each. */
interface DataFacts {
  /** Channels, height and width, or for a signal channels and length. */
  shape: number[];
  classes: number;
  classNames?: string[];
  preprocessing?: Preprocessing;
  task?: TaskName;
  /** The channels of the output: classes, or values. */
  outputs?: number;
  /** The model takes pixels in 0..1, or the values as they were saved. */
  inputs?: 'pixels' | 'values';
  /** Where the data has an array for each input of the model. `shape` and `inputs` are then of the first. */
  arrays?: Input[];
  mask?: MaskName;
  /** The units of the weights in the checkpoint. `model.onnx` has the user's own. */
  standard?: Task['standard'];
}

export interface RunResult extends Size, Findings {
  targets: TargetResult[];
  /** The budgets that are counts. */
  limits: { unit: 'macs' | 'params'; budget: number; value: number; met: boolean }[];
  /**
   * For a pruning, `outputErrors` compares each output with the original's, on the test images. `baseline` has the
   * test scores of the masked input, the mean of the training targets, or their commonest class.
   */
  metrics: Metrics & { outputErrors?: OutputError[]; baseline?: Scores };
  /** Present where `model.onnx` is quantised. `metrics` are then those of that model in ONNX Runtime. */
  int8?: Int8Result;
  /** The model that was pruned. */
  original?: Size & Metrics;
  /** In all weight and architecture steps, of the search too. */
  imagesSeen: number;
  seed: number;
  /** The images that it learned from, and how they became its input. It has 0 classes where no label was used. Results of early releases lack this. */
  data?: DataFacts;
  /** For a run on a training worker: each data set as the worker names it. */
  dataSets?: { source?: string; fingerprint: string }[];
  /** The option taken at each decision of the space. */
  choices: Record<string, string>;
  /** The channels of each group, where some were cut. */
  widths?: Architecture['widths'];
  /** The share of the filters' and matrices' values that are masked, where some are. */
  sparsity?: number;
  backend: string;
  /** The largest difference between the outputs of ONNX Runtime and of training, relative to the largest value. */
  outputDifference: number;
  history: Epoch[];
  /** The run's folder, and the files in it by their role. */
  out: string;
  files: Record<string, string>;
}

const CHECKED_IMAGES = 32;
/** A pruned model may round this many times as badly as its original did. */
const ROUNDING_MARGIN = 5;

function sizeOf(graph: Network): Size {
  return { params: countParameters(graph), macs: countMacs(graph) };
}

function factsOf({ data, task }: RunContext): DataFacts {
  const [{ form, classes, classNames }, arrays] = [data, data.train.inputs];
  return {
    shape: [...inputShapeOf(data)],
    classes: task.labels === 'none' ? 0 : classes,
    ...(task.labels !== 'none' && classNames && { classNames }),
    ...(task.preprocessing && { preprocessing: task.preprocessing }),
    ...(form && {
      task: form.task,
      outputs: form.outputs,
      inputs: form.inputs || arrays?.[0].asIs ? 'values' : 'pixels',
    }),
    ...(arrays && { arrays }),
    ...(form?.mask && { mask: form.mask }),
    ...((task.standard?.inputs ?? task.standard?.outputs) && { standard: task.standard }),
  };
}

/** The result is safe before its page is drawn, and lists the page only once that exists. */
export async function saveWithReport(
  { run, onProgress }: RunContext,
  bare: Omit<RunResult, 'files'>,
): Promise<RunResult> {
  const save = (): RunResult => {
    const result = { ...bare, files: run.files() };
    writeJson(run.file('result'), result);
    return result;
  };
  const result = save();
  try {
    const { writeRunReport } = await import('../commands/report.js');
    writeRunReport(run.path);
  } catch (error) {
    const message = `The run is complete, but its report failed: ${messageOf(error)}\n"trimtab report ${run.path}" tries again.`;
    onProgress({ type: 'warning', message });
    return result;
  }
  return save();
}

/** `findings` join the result. As a function, they are given the trained model as it is exported. */
export async function deliver(
  context: RunContext,
  architecture: Architecture,
  start: Checkpoint,
  goals: Goals,
  findings?: FindingsSource,
): Promise<RunResult> {
  const { run, data, task, settings, backend, onProgress } = context;
  const { graph, choices, widths, masks } = architecture;
  const constants = constantsOf(graph, start.learned.weights);
  writeArchitecture(run.file('architecture'), { ...architecture, constants });
  const batch = batchOf(data.validation, fixedBatch(graph) ?? Math.min(CHECKED_IMAGES, settings.batchSize));
  const { history, validation, test, weights, expected } = await withTrainer(
    context,
    architecture,
    start,
    async (trainer, save) => {
      const state = await trainRemaining(context, trainer, start.state, save);
      await estimateStatistics(trainer, data.train, settings, onProgress);
      const validation = await evaluate(
        trainer,
        data.validation,
        settings.batchSize,
        'Validating',
        onProgress,
      );
      const test = await evaluate(trainer, data.test, settings.batchSize, 'Testing', onProgress);
      save(state);
      return { ...state, ...trainer.save(), validation, test, expected: trainer.outputs(batch) };
    },
  );

  const isInt8 = goals.targets[0].profile.precision === 'int8';
  // One int8 scale for channels of unlike units would lose the smaller ones.
  const model = toOwnUnits({ graph, weights }, task, !isInt8);
  const floats = goals.targets.map(({ profile }) => runnableModel(model, profile.batch));
  const tolerance = Math.max(toleranceFor(graph), ROUNDING_MARGIN * (start.state.original?.difference ?? 0));
  const differences: number[] = [];
  for (const [index, goal] of goals.targets.entries()) {
    await withChecker(goal, async (target) => {
      const difference = await outputDifference(
        target,
        graph,
        floats[index],
        feedsOf(graph, task, batch),
        expected.map((output) => inOwnUnits(task, output)),
        Math.max(...(task.standard?.outputs?.std ?? [1])),
      );
      if (difference <= tolerance) return differences.push(difference);
      throw new Error(
        `In ${target.device.runtime}, the exported model's outputs differ from the trained model's by ${difference}, ` +
          `where ${tolerance} is allowed. No model was written; the weights are in the checkpoint.`,
      );
    });
  }
  // A first model is saved at once. One that was trained further waits for the result that describes it.
  const hasEarlier = existsSync(run.file('result'));
  const waiting: (() => void)[] = [];
  const saveModel = (name: 'model' | 'floatModel', content: Uint8Array): void => {
    const write = (): void => {
      writeAtomic(run.file(name), content);
      for (const stale of ['result', 'report'] as const) rmSync(run.file(stale), { force: true });
    };
    if (hasEarlier) waiting.push(write);
    else write();
  };
  if (isInt8) saveModel('floatModel', floats[0].source);
  const quantised = isInt8 ? await quantiseRun(context, model, goals.targets[0], test) : undefined;
  const models = floats.map((float) => ({ ...float, source: quantised?.content ?? float.source }));
  saveModel('model', models[0].source);

  const judged: Awaited<ReturnType<typeof judge>>[] = [];
  for (const [index, goal] of goals.targets.entries()) {
    const judgeOn = async (target?: Target): ReturnType<typeof judge> => {
      const outcome = await judge(target, goal, graph, models[index], onProgress);
      if (quantised && target && index === 0)
        Object.assign(quantised.int8, await timeBothPrecisions(target, floats[0], models[0], onProgress));
      return outcome;
    };
    judged.push(
      await (goal.isAtHand && goals.verify ? withTarget(goal.profile, judgeOn, { onProgress }) : judgeOn()),
    );
  }
  const found = typeof findings === 'function' ? await findings(model) : findings;
  const baseline = baselineOf(task, data.test, settings.batchSize);
  saveTables(run, judged);
  for (const write of waiting) write();
  const size = sizeOf(graph);
  return saveWithReport(context, {
    targets: judged.map(({ verdict }) => verdict),
    limits: goals.counts.map(({ unit, budget }) => ({
      unit,
      budget,
      value: size[unit],
      met: size[unit] <= budget,
    })),
    metrics: {
      ...(quantised?.metrics ?? {
        ...metricsOf(test, validation),
        ...(test.original && { outputErrors: test.original.outputs }),
      }),
      ...(baseline && { baseline }),
    },
    ...(quantised && { int8: quantised.int8 }),
    ...size,
    ...(task.teacher && {
      original: {
        ...sizeOf(task.teacher.graph),
        ...metricsOf(test.original!, validation.original!),
      },
    }),
    imagesSeen: sum(history.map(({ images }) => images)),
    seed: settings.seed,
    data: factsOf(context),
    choices,
    ...(widths && { widths }),
    ...(masks && { sparsity: roundTo(sparsityOf(graph, masks), 4) }),
    backend,
    outputDifference: Math.max(...differences),
    ...found,
    history,
    out: run.path,
  });
}
