/** Quantises a bundle's model, and finds how accurate the file that ships is. */
import { basename } from 'node:path';
import type { Manifest } from '../../onnx/manifest.js';
import { precisionOf } from '../../onnx/traits.js';
import type { Profile } from '../../runtime/profile.js';
import { InputError } from '../../support/errors.js';
import { formatPercent, roundTo } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { LEAST_SKILL } from '../../train/task.js';
import { calibration, int8Loss, score } from '../deliver-int8.js';
import { quantiseModel } from '../int8.js';
import { withChecker } from '../reach.js';
import type { Converted } from './convert.js';
import { endsOf, SAMPLE_NAME, type Imaging } from './images.js';
import { opened } from './reference.js';
import type { Origin } from './source.js';
import { runnableOf } from './targets.js';

export interface Shipped {
  model: Converted;
  /** The float32 model of an int8 one, where it is known. */
  float?: Converted;
  /** Of a model that this export quantised, or that a run did. */
  calibration?: Pick<NonNullable<Manifest['int8']>, 'calibrationImages' | 'leftFloat'>;
}

export async function inInt8(
  float: Converted,
  imaging: Imaging | undefined,
  seed: number,
  onProgress: OnProgress,
): Promise<Shipped> {
  const { path } = float.file;
  if (!imaging?.data)
    throw new InputError(
      `int8 is calibrated on images like those that ${path} will see. Name some with --data.`,
    );
  const { feeds, count } = calibration(endsOf(float, []), imaging.task, imaging.data.train, seed);
  const { content, leftFloat } = await quantiseModel(
    { name: path, content: float.content, feeds },
    onProgress,
  );
  return {
    model: { ...float, ...opened(path, content) },
    float,
    calibration: { calibrationImages: count, leftFloat },
  };
}

/** The run's figure holds for its float32 weights at any opset and batch, which were checked to compute the same. */
function accuracyOfRun({ run, isProven }: Origin, model: Converted): Manifest['accuracy'] {
  if (!run || !isProven || precisionOf(model.file) !== 'float32') return null;
  const { result, config } = run;
  const top1 = result.int8 ? result.int8.floatTestAccuracy : result.metrics.testAccuracy;
  if (top1 === null) return null;
  const data = typeof config.data === 'string' ? basename(config.data) : SAMPLE_NAME;
  return {
    top1,
    split: 'test',
    data,
    dataDigest: null,
    images: null,
    measuredBy: 'run',
    runtime: result.backend,
  };
}

export async function assess(
  origin: Origin,
  { model, float, calibration }: Shipped,
  imaging: Imaging | undefined,
  { profile, held }: { profile: Profile; held: string[] },
  onProgress: OnProgress,
): Promise<Pick<Manifest, 'accuracy' | 'int8'>> {
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const unscored = calibration
    ? { ...calibration, float32Top1: null, top1Lost: null, outputError: null }
    : null;
  if (!imaging?.data || held.length === 0 || (imaging.task.labels === 'none' && !float))
    return { accuracy: accuracyOfRun(origin, model), int8: unscored };

  const { data, task, classes } = imaging;
  const runnables = (float ? [model, float] : [model]).map((each) => runnableOf(each, held));
  const { accuracies, errors, runtime } = await withChecker({ profile, isAtHand: true }, async (target) => ({
    ...(await score({ task, onProgress }, target, endsOf(model, held), runnables, {
      images: data.test,
      stage: 'Testing',
    })),
    runtime: target.device.runtime,
  }));
  const [top1, before = null] = accuracies;
  // Only a model that was trained elsewhere can have another preprocessing or order of classes.
  const isForeign = !origin.run || origin.run.result.original !== undefined;
  if (top1 !== null && isForeign && (before ?? top1) < LEAST_SKILL + (1 - LEAST_SKILL) / classes!) {
    warn(
      `The model is right on only ${formatPercent(before ?? top1)} of these images, so the manifest may describe it wrongly. ` +
        'Check --mean, --std and --bgr, and that its classes are in the order of the data.',
    );
  }
  const measuredOn = {
    split: 'test',
    data: data.name,
    dataDigest: data.digest,
    images: data.test.count,
  } as const;
  const accuracy: Manifest['accuracy'] =
    top1 === null ? accuracyOfRun(origin, model) : { top1, ...measuredOn, measuredBy: 'export', runtime };
  if (!float || !calibration) return { accuracy, int8: unscored };
  const top1Lost = top1 === null ? null : roundTo(before! - top1, 6);
  const outputError = Math.max(...errors[0].map(({ relativeError }) => relativeError));
  const loss = int8Loss({ accuracyLost: top1Lost, outputError });
  if (loss) warn(`int8 ${loss}. --precision float32 keeps the model as it was.`);
  return { accuracy, int8: { ...calibration, float32Top1: before, top1Lost, outputError } };
}
