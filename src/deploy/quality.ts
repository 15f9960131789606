/** Finds how accurate the file that ships is. */
import { basename } from 'node:path';
import type { Manifest } from '../onnx/manifest.js';
import { precisionOf } from '../onnx/traits.js';
import type { Criteria } from '../quality/meter.js';
import type { Profile } from '../runtime/profile.js';
import { formatPercent, roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { baselineOf, type Quality } from '../train/evaluate.js';
import { LEAST_SKILL } from '../train/task.js';
import { int8Loss, scoreLoss } from '../run/deliver-lowered.js';
import { score } from '../run/score.js';
import { withChecker } from '../quality/reach.js';
import type { Converted } from './convert.js';
import { checkOfBundle, faultIn, meterOf } from './grading.js';
import { endsOf, SAMPLE_NAME, type Imaging } from './images.js';
import type { Outputs } from './reference.js';
import type { Origin } from './source.js';
import { runnableOf } from './targets.js';

const BASELINE_BATCH = 64;

export interface Shipped {
  model: Converted;
  /** The float32 model that it was to be quantised from, where that is known. The two may be one. */
  float?: Converted;
  /** Of a model that this export quantised, or that a run did. */
  calibration?: Pick<NonNullable<Manifest['int8']>, 'calibrationImages' | 'leftFloat' | 'layers'>;
}

type Figures = Pick<Manifest, 'accuracy' | 'quality'>;
type Circumstances = Omit<NonNullable<Manifest['accuracy']>, 'top1'>;

function scoresIn({ scores, accuracy }: Quality): NonNullable<Manifest['quality']>['scores'] {
  return { ...scores, ...(accuracy !== null && { accuracy }) };
}

/** `float` is the quality of an int8 model's source. */
function figuresOf(own: Quality, circumstances: Circumstances, float?: Quality): Figures {
  if (!own.scores)
    return {
      accuracy: own.accuracy === null ? null : { top1: own.accuracy, ...circumstances },
      quality: null,
    };
  return {
    accuracy: null,
    quality: { scores: scoresIn(own), float32: float ? scoresIn(float) : null, ...circumstances },
  };
}

/** The run's figures hold for its float32 weights at any opset and batch, which were checked to compute the same. */
function figuresOfRun({ run, isProven }: Origin, model: Converted): Figures {
  if (!run || !isProven || precisionOf(model.file) !== 'float32') return { accuracy: null, quality: null };
  const {
    result: { int8, float16, metrics, backend },
    config,
  } = run;
  // The metrics of such a run are those of its coarser model.
  const lowered = int8 ?? float16;
  const own = lowered
    ? { accuracy: lowered.floatTestAccuracy, scores: lowered.floatTest }
    : { accuracy: metrics.testAccuracy, scores: metrics.test };
  const data = typeof config.data === 'string' ? basename(config.data) : SAMPLE_NAME;
  return figuresOf(own, {
    split: 'test',
    data,
    dataDigest: null,
    images: null,
    measuredBy: 'run',
    runtime: backend,
  });
}

interface Setting {
  profile: Profile;
  /** The outputs that can be fetched, and their values for the sample. */
  held: string[];
  outputs: Outputs;
  criteria: Criteria;
}

export async function assess(
  origin: Origin,
  { model, float, calibration }: Shipped,
  imaging: Imaging | undefined,
  { profile, held, outputs, criteria }: Setting,
  onProgress: OnProgress,
): Promise<Figures & Pick<Manifest, 'int8' | 'qualityCheck'>> {
  const fault = faultIn(outputs, imaging?.data ? 'the first test example' : 'generated inputs');
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const unscored = calibration
    ? { ...calibration, float32Top1: null, top1Lost: null, outputError: null }
    : null;
  if (!imaging?.data || held.length === 0 || (imaging.task.labels === 'none' && !float && !criteria.metric)) {
    const qualityCheck = checkOfBundle(origin, model, { fault }, criteria);
    return { ...figuresOfRun(origin, model), qualityCheck, int8: unscored };
  }

  const { data, task, purpose } = imaging;
  const runnables = (float ? [model, float] : [model]).map((each) => runnableOf(each, held));
  const meter = meterOf(model, { outputs, names: held }, imaging, float ? 'float32' : 'baseline', criteria);
  const { qualities, errors, runtime } = await withChecker({ profile, isAtHand: true }, async (target) => ({
    ...(await score({ task, onProgress }, target, endsOf(model, held), runnables, {
      images: data.test,
      stage: 'Testing',
      shapeOf: (name) => outputs[name]?.shape ?? [1],
      follow: (batch, [own, floats]) => meter.add(batch, own, floats),
    })),
    runtime: target.device.runtime,
  }));
  const baseline = baselineOf(task, data.test, BASELINE_BATCH);
  const fresh = meter.check({ after: qualities[0].scores, before: qualities.at(1)?.scores, baseline });
  const qualityCheck = checkOfBundle(origin, model, { fresh, fault }, criteria);
  const [top1, before = null] = qualities.map(({ accuracy, scores }) => (scores ? null : accuracy));
  // Only a model that was trained elsewhere can have another preprocessing or order of classes.
  const isForeign = !origin.run || origin.run.result.original !== undefined;
  if (top1 !== null && isForeign && (before ?? top1) < LEAST_SKILL + (1 - LEAST_SKILL) / purpose!.classes) {
    warn(
      `The model is right on only ${formatPercent(before ?? top1)} of these ${imaging.inputs ? 'examples' : 'images'}, so the manifest may describe it wrongly. ` +
        `Check ${data.test.read(0).text ? 'the tokenizer' : imaging.inputs?.every(({ asIs }) => asIs) ? 'how the arrays were prepared' : '--mean, --std and --bgr'}, and that its classes are in the order of the data.`,
    );
  }
  const measuredOn = {
    split: 'test',
    data: data.name,
    dataDigest: data.digest,
    images: data.test.count,
  } as const;
  const figures =
    task.labels === 'none'
      ? figuresOfRun(origin, model)
      : figuresOf(qualities[0], { ...measuredOn, measuredBy: 'export', runtime }, qualities.at(1));
  if (!float || !calibration) return { ...figures, qualityCheck, int8: unscored };
  const top1Lost = top1 === null ? null : roundTo(before! - top1, 6);
  const outputError = Math.max(...errors[0].map(({ relativeError }) => relativeError));
  const loss =
    scoreLoss(qualities[1].scores, qualities[0].scores) ?? int8Loss({ accuracyLost: top1Lost, outputError });
  if (loss) warn(`int8 ${loss}. --precision float32 keeps the model as it was.`);
  return { ...figures, qualityCheck, int8: { ...calibration, float32Top1: before, top1Lost, outputError } };
}
