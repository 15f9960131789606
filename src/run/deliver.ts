/** The end of every run: export the network, check it in ONNX Runtime, time it, and report. */
import { existsSync, rmSync } from 'node:fs';
import type { Batch } from '../data/batches.js';
import { inputShapeOf } from '../data/dataset.js';
import type { Architecture } from '../graph/architecture.js';
import type { Network, Weights } from '../graph/ir.js';
import { countMacs } from '../graph/shapes.js';
import { sparsityOf } from '../graph/sparsity.js';
import { countParameters } from '../graph/weights.js';
import { outputDifference, toleranceFor } from '../quality/check.js';
import type { QualityMeter } from '../quality/meter.js';
import { withChecker } from '../quality/reach.js';
import { judge, type RunTarget } from '../quality/verdict.js';
import type { DataFacts, Findings, RunResult, Size } from '../report/result.js';
import { runnableModel, type Runnable } from '../runtime/runnable.js';
import { withTarget, type Target } from '../runtime/target.js';
import { messageOf } from '../support/errors.js';
import { roundTo, sum } from '../support/numbers.js';
import type { StoredTensor } from '../support/safetensors.js';
import { writeAtomic, writeJson } from '../support/write.js';
import { baselineOf, evaluate, metricsOf } from '../train/evaluate.js';
import { feedsOf, inOwnUnits, originalOf, type Task } from '../train/task.js';
import { toOwnUnits } from '../train/units.js';
import type { RunState } from './checkpoint.js';
import { digestOfWeights, lowerRun, resultOf, timeBothPrecisions } from './deliver-lowered.js';
import { illustrated } from './grading.js';
import { writeRunReport, withEarlierTimes } from './stored-run.js';
import { saveTables, type Budgeted } from './targets.js';
import type { RunContext } from './training.js';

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
export function saveWithReport({ run, onProgress }: RunContext, bare: Omit<RunResult, 'files'>): RunResult {
  const save = (): RunResult => {
    const result = { ...bare, files: run.files() };
    writeJson(run.file('result'), result);
    return result;
  };
  const result = save();
  try {
    writeRunReport(run.path);
  } catch (error) {
    const message = `The run is complete, but its report failed: ${messageOf(error)}\n"trimtab report ${run.path}" tries again.`;
    onProgress({ type: 'warning', message });
    return result;
  }
  return save();
}

/** A network at the end of its training. */
export interface Trained {
  architecture: Architecture;
  state: RunState;
  weights: Weights;
  validation: Awaited<ReturnType<typeof evaluate>>;
  test: Awaited<ReturnType<typeof evaluate>>;
  /** It has followed the test. */
  meter: QualityMeter;
  /** Some inputs, and the outputs that the export must give for them. */
  batch: Batch;
  expected: StoredTensor[];
}

/** Throws unless each target's export gives the trained model's outputs. Returns the largest difference. */
async function checkExports(
  task: Task,
  { architecture: { graph }, state, batch, expected }: Trained,
  targets: RunTarget[],
  floats: Runnable[],
): Promise<number> {
  const tolerance = Math.max(
    toleranceFor(graph),
    ROUNDING_MARGIN * ((state.original ?? state.from)?.difference ?? 0),
  );
  const differences: number[] = [];
  for (const [index, target] of targets.entries()) {
    await withChecker(target, async (runtime) => {
      const difference = await outputDifference(
        runtime,
        graph,
        floats[index],
        feedsOf(graph, task, batch),
        expected.map((output) => inOwnUnits(task, output)),
        Math.max(...(task.standard?.outputs?.std ?? [1])),
      );
      if (difference <= tolerance) return differences.push(difference);
      throw new Error(
        `In ${runtime.device.runtime}, the exported model's outputs differ from the trained model's by ${difference}, ` +
          `where ${tolerance} is allowed. No model was written; the weights are in the checkpoint.`,
      );
    });
  }
  return Math.max(...differences);
}

export async function deliver(
  context: RunContext,
  trained: Trained,
  { targets, budgets }: Budgeted,
  findings?: Findings,
): Promise<RunResult> {
  const { run, data, task, settings, backend, onProgress } = context;
  const { architecture, state, weights, validation, test, meter } = trained;
  const { graph, choices, widths, masks } = architecture;
  const isLowered = targets[0].profile.precision === 'int8' || settings.precision === 'float16';
  // One int8 scale for channels of unlike units would lose the smaller ones.
  const model = toOwnUnits({ graph, weights }, task, !isLowered);
  const floats = targets.map(({ profile }) => runnableModel(model, profile.batch));
  const difference = await checkExports(task, trained, targets, floats);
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
  if (isLowered) saveModel('floatModel', floats[0].source);
  const baseline = baselineOf(task, data.test, settings.batchSize);
  const floatCheck = meter.check({ after: test.scores, before: test.original?.scores, baseline });
  const lowered = isLowered
    ? await lowerRun(context, model, targets, digestOfWeights(graph, weights), { ...test, baseline })
    : undefined;
  const models = floats.map((float) => ({ ...float, source: lowered?.content ?? float.source }));
  saveModel('model', models[0].source);

  let bothTimes: number[] = [];
  const judged: Awaited<ReturnType<typeof judge>>[] = [];
  for (const [index, target] of targets.entries()) {
    const judgeOn = async (runtime?: Target): ReturnType<typeof judge> => {
      const outcome = await judge(runtime, target, graph, models[index], onProgress);
      if (lowered && runtime && index === 0)
        bothTimes = await timeBothPrecisions(runtime, lowered, [floats[0], models[0]], onProgress);
      return outcome;
    };
    judged.push(await (target.isTimed ? withTarget(target.profile, judgeOn, { onProgress }) : judgeOn()));
  }
  const verdicts = withEarlierTimes(
    run.path,
    judged.map(({ verdict }) => verdict),
    onProgress,
  );
  const answers = await illustrated((lowered?.meter ?? meter).answers, data.test);
  saveTables(run, judged);
  for (const write of waiting) write();
  const [size, original] = [sizeOf(graph), originalOf(task)];
  return saveWithReport(context, {
    targets: verdicts,
    limits: budgets.flatMap(({ cost: { unit }, amount }) =>
      unit === 'ms' ? [] : { unit, budget: amount, value: size[unit], met: size[unit] <= amount },
    ),
    metrics: {
      ...(lowered?.metrics ?? {
        ...metricsOf(test, validation),
        ...(task.teacher && { outputErrors: test.original!.outputs }),
      }),
      ...(baseline && { baseline }),
    },
    qualityCheck: lowered ? lowered.qualityCheck : floatCheck,
    ...(answers.length > 0 && { answers }),
    ...(lowered && resultOf(lowered, bothTimes, floatCheck)),
    ...size,
    ...(original && {
      original: {
        ...sizeOf(original),
        ...metricsOf(test.original!, validation.original!),
      },
    }),
    imagesSeen: sum(state.history.map(({ images }) => images)),
    seed: settings.seed,
    data: factsOf(context),
    choices,
    ...(widths && { widths }),
    ...(masks && { sparsity: roundTo(sparsityOf(graph, masks), 4) }),
    backend,
    outputDifference: difference,
    ...findings,
    history: state.history,
    out: run.path,
  });
}
