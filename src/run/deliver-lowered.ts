/** The end of a run for int8 or float16: lower the trained model's precision, and find what that costs and gains. */
import { readFileSync } from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import type { Model, Network, Weights } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { toFloat16 } from '../quality/float16.js';
import { worstOf, type QualityCheck } from '../quality/grade.js';
import type { QualityMeter } from '../quality/meter.js';
import { withChecker } from '../quality/reach.js';
import { judge, type RunTarget } from '../quality/verdict.js';
import type { Float16Result, Int8Result, LoweredResult, RunResult } from '../report/result.js';
import { timeModels } from '../runtime/measure.js';
import { runnableModel, type Runnable } from '../runtime/runnable.js';
import { withTarget, type Target } from '../runtime/target.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible } from '../support/errors.js';
import { formatMs, formatPercent, roundTo } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { bytesOf } from '../support/safetensors.js';
import { metricsOf, type Metrics, type OutputError, type Evaluation } from '../train/evaluate.js';
import type { Scores } from '../train/scores.js';
import { inOwnUnits, originalOf } from '../train/task.js';
import { toOwnUnits } from '../train/units.js';
import { judgedIn, meterFor } from './grading.js';
import { calibrationOf, toInt8, type Int8Request } from './lowering.js';
import { score, type Scoring } from './score.js';
import { readRun } from './stored-run.js';
import type { RunContext } from './training.js';

/** What is known of a model before it is scored. */
type Facts =
  | Pick<Int8Result, 'calibrationImages' | 'method' | 'quantised' | 'leftFloat' | 'layers'>
  | Pick<Float16Result, 'converted' | 'leftFloat'>;

export interface LoweredRun {
  content: Uint8Array;
  metrics: Metrics & { outputErrors?: OutputError[] };
  facts: Facts & Omit<LoweredResult, 'floatMs'>;
  qualityCheck?: QualityCheck;
  /** Against the original, or else the float32 model. */
  meter: QualityMeter;
}

const MOST_ACCURACY_LOST = 0.01;
const MOST_OUTPUT_ERROR = 0.1;
const MOST_SCORE_LOST = { r2: 0.01, meanIou: 0.01, psnr: 0.5 };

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

export function digestOfWeights({ weights: shapes }: Pick<Network, 'weights'>, weights: Weights): string {
  const names = Object.keys(shapes).sort();
  return sha256Of(names.map((name) => sha256Of(bytesOf(weights.get(name)!))).join());
}

type Made = Facts & { content: Uint8Array };

/** A choice by the clock may fall otherwise the next time, so a run that is resumed with nothing new keeps its model. */
function madeBefore({ run }: RunContext, weights: string, options: string): Made | undefined {
  const [result, content] = [
    ifPossible(() => readRun(run.path).result),
    ifPossible(() => readFileSync(run.file('model'))),
  ];
  const before = result?.int8 ?? result?.float16;
  const isSame =
    content && isDeepStrictEqual(before?.digests, { model: sha256Of(content), weights, options });
  return isSame ? { ...before!, content } : undefined;
}

/** Whether a form of the model meets the budget of each of these targets. */
async function meetsBudgets(targets: RunTarget[], model: Model, source: Uint8Array): Promise<boolean> {
  for (const target of targets) {
    const runnable = { ...runnableModel(model, target.profile.batch), source };
    const { verdict } = await withTarget(target.profile, (runtime) =>
      judge(runtime, target, model.graph, runnable, ignoreProgress),
    );
    if (!verdict.met) return false;
  }
  return true;
}

function make(
  context: RunContext,
  model: Model,
  targets: RunTarget[],
  [float, original]: Runnable[],
): Promise<Made> {
  const { data, task, settings, criteria = {}, onProgress } = context;
  const timed = targets.filter(({ isTimed }) => isTimed);
  const budgeted = timed.filter(({ budgetMs }) => budgetMs !== undefined && criteria.maxLoss === undefined);
  if (timed.length === 0 && !settings.allowSlower) {
    const message =
      'No target is timed here, so a lower precision may be slower than float32. "trimtab compare" on the device tells.';
    onProgress({ type: 'note', message });
  }
  const request: Int8Request = {
    ...{ graph: model.graph, task, data, criteria, float, original, onProgress },
    judged: judgedIn(context, model.graph),
    seed: settings.seed,
    exclude: settings.exclude,
    timed: settings.allowSlower
      ? []
      : timed.map(({ profile }) => ({ profile, float: runnableModel(model, profile.batch) })),
    fits: budgeted.length > 0 ? (content) => meetsBudgets(budgeted, model, content) : undefined,
    // A mistyped name must not cost the training.
    onMistake: (mistake) =>
      onProgress({ type: 'warning', message: `${mistake} --resume with another --exclude chooses again.` }),
  };
  if (settings.precision !== 'float16') return toInt8(request);
  return toFloat16(
    { ...request, ...calibrationOf(request), name: float.name, content: float.source },
    onProgress,
  );
}

/**
 * Chooses each layer's precision, and scores the result in ONNX Runtime. Its times are still to be taken. `trained` is
 * the digest of the weights in the checkpoint.
 */
export async function lowerRun(
  context: RunContext,
  model: Model,
  targets: RunTarget[],
  trained: string,
  { accuracy: floatTestAccuracy, scores: floatTest, baseline, original }: Evaluation & { baseline?: Scores },
): Promise<LoweredRun> {
  const [{ data, task, settings, onProgress }, { graph }, [runTarget]] = [context, model, targets];
  const float = runnableModel(model);
  const rivals = [float, ...(task.teacher ? [runnableModel(toOwnUnits(task.teacher, task))] : [])];
  const { exclude, allowSlower, maxLoss } = settings;
  const options = sha256Of(
    JSON.stringify([exclude, allowSlower, maxLoss, targets.map(({ profile }) => profile.name)]),
  );
  const { content, ...facts } =
    madeBefore(context, trained, options) ?? (await make(context, model, targets, rivals));
  const [lowered, precision] = [{ ...float, source: content }, 'converted' in facts ? 'float16' : 'int8'];
  const [ofRun, ofLowering] = [meterFor(context, graph), meterFor(context, graph, 'float32')];
  const follow: Scoring['follow'] = (batch, [outputs, floats, originals]) => {
    ofRun.add(batch, outputs, batch.taught ? [inOwnUnits(task, batch.taught).values] : originals);
    ofLowering.add(batch, outputs, floats);
  };
  const [validation, test] = await withChecker(runTarget, async (target) => [
    await score(context, target, graph, [lowered], {
      images: data.validation,
      stage: `Validating in ${precision}`,
    }),
    await score(context, target, graph, [lowered, ...rivals], {
      images: data.test,
      stage: `Testing in ${precision}`,
      shapeOf: inferShapes(graph),
      follow,
    }),
  ]);
  const [fromFloat, fromOriginal] = test.errors;
  const [testAccuracy] = test.accuracies;
  const result: LoweredRun['facts'] = {
    ...facts,
    floatTestAccuracy,
    ...(floatTest && { floatTest }),
    accuracyLost: testAccuracy === null ? null : roundTo(floatTestAccuracy! - testAccuracy, 6),
    outputError: Math.max(...fromFloat.map(({ relativeError }) => relativeError)),
    profile: runTarget.profile.name,
    digests: { model: sha256Of(content), weights: trained, options },
  };
  const loss = scoreLoss(floatTest, test.qualities[0].scores) ?? int8Loss(result);
  if (loss)
    onProgress({ type: 'warning', message: `${precision} ${loss}. The run keeps the float32 model too.` });
  const metrics = {
    ...metricsOf(test.qualities[0], validation.qualities[0]),
    ...(fromOriginal && { outputErrors: fromOriginal }),
  };
  const [after, floatScores, before = original?.scores] = test.qualities.map(({ scores }) => scores);
  const checks = [
    ofRun.check({ after, before, baseline }),
    ofLowering.check({ after, before: floatScores, baseline }),
  ].flatMap((check) => check ?? []);
  const qualityCheck = checks.length > 0 ? worstOf(checks) : undefined;
  return { content, metrics, facts: result, qualityCheck, meter: originalOf(task) ? ofRun : ofLowering };
}

/** Times a model in both precisions, in the same rounds, and warns if the lower is the slower. */
export async function timeBothPrecisions(
  target: Target,
  { facts }: Pick<LoweredRun, 'facts'>,
  models: [float: Runnable, lowered: Runnable],
  onProgress: OnProgress,
): Promise<[floatMs: number, loweredMs: number]> {
  const [floatMs, ms] = (await timeModels(target, models, onProgress)).map((each) => each.quietMs);
  const [precision, nodes] = 'converted' in facts ? ['float16', facts.converted] : ['int8', facts.quantised];
  if (ms > floatMs && nodes > 0) {
    const message =
      `On ${target.profile.name}, ${precision} is slower than float32: ${formatMs(ms)} against ${formatMs(floatMs)}. ` +
      "Unless the file's size matters more, use the run's model-float32.onnx.";
    onProgress({ type: 'warning', message });
  }
  return [floatMs, ms];
}

/** Its part of the run's result. */
export function resultOf(
  { facts }: LoweredRun,
  [floatMs = null, ms = null]: (number | null)[],
  floatQualityCheck?: QualityCheck,
): Pick<RunResult, 'int8' | 'float16'> {
  return 'converted' in facts
    ? { float16: { ...facts, floatMs, float16Ms: ms, floatQualityCheck } }
    : { int8: { ...facts, floatMs, int8Ms: ms, floatQualityCheck } };
}
