/** Lowers the precision of a bundle's model, wherever that pays on its targets. */
import { toFloat16 } from '../quality/float16.js';
import type { Criteria } from '../quality/meter.js';
import type { Timed } from '../quality/precision-clock.js';
import { calibrationOf, toInt8 } from '../run/lowering.js';
import type { Inspection } from '../runtime/inspection.js';
import { timeModels } from '../runtime/measure.js';
import type { Runnable } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import { InputError } from '../support/errors.js';
import type { StoredTensor } from '../support/safetensors.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import type { Wanted } from './budgets.js';
import type { Converted } from './convert.js';
import { judgedFor } from './grading.js';
import { endsOf, type Imaging } from './images.js';
import type { Shipped } from './quality.js';
import {
  largestDifference,
  numbersOf,
  opened,
  referenceOutputs,
  withNoise,
  type Outputs,
} from './reference.js';
import { timedInputs } from './targets.js';

export interface Lowering {
  imaging?: Imaging;
  /** Those of the float32 model, on generated inputs. */
  outputs: Outputs;
  wanted: Wanted[];
  criteria: Criteria;
  seed: number;
  exclude?: string[];
  allowSlower?: boolean;
}

function runnableOn(model: Converted, { profile }: Wanted): Runnable {
  const { file, content } = model;
  return { name: file.path, source: content, bytes: content.length, inputs: timedInputs(model, profile) };
}

function timedOn(float: Converted, wanted: Wanted[]): Timed[] {
  return wanted.map((each) => ({ profile: each.profile, float: runnableOn(float, each) }));
}

async function meetsBudgets(model: Converted, wanted: Wanted[]): Promise<boolean> {
  for (const each of wanted) {
    const [{ quietMs }] = await withTarget(each.profile, (target) =>
      timeModels(target, [runnableOn(model, each)], ignoreProgress),
    );
    if (quietMs > each.budgetMs!) return false;
  }
  return true;
}

function refuse(message: string): never {
  throw new InputError(message);
}

export async function inInt8(float: Converted, lowering: Lowering, onProgress: OnProgress): Promise<Shipped> {
  const { imaging, outputs, wanted, criteria, seed, exclude, allowSlower } = lowering;
  const [{ path }, names] = [float.file, Object.keys(outputs)];
  if (!imaging?.data)
    refuse(`int8 is calibrated on examples like those that ${path} will see. Name some with --data.`);
  const budgeted = wanted.filter(({ budgetMs }) => budgetMs !== null && criteria.maxLoss === undefined);
  const { content, calibrationImages, leftFloat, layers } = await toInt8({
    ...{ task: imaging.task, data: imaging.data, criteria, seed, exclude, onProgress },
    graph: endsOf(float, names),
    judged: judgedFor(float, { outputs, names }, imaging),
    float: { name: path, source: float.content, bytes: float.content.length, inputs: float.feeds },
    timed: allowSlower || names.length === 0 ? [] : timedOn(float, wanted),
    fits: budgeted.length > 0 ? (content) => meetsBudgets({ ...float, content }, budgeted) : undefined,
    onMistake: refuse,
  });
  return {
    model: { ...float, ...opened(path, content) },
    float,
    calibration: { calibrationImages, leftFloat, layers },
  };
}

export async function inFloat16(
  inspection: Inspection,
  float: Converted,
  lowering: Lowering,
  onProgress: OnProgress,
): Promise<Shipped> {
  const { imaging, outputs, wanted, seed, exclude, allowSlower } = lowering;
  const [{ path }, names] = [float.file, Object.keys(outputs)];
  const generated = (): Record<string, StoredTensor>[] => [
    Object.fromEntries(
      withNoise(float.feeds, 0).map((input) => [
        input.name,
        {
          shape: input.shape,
          values: numbersOf(input) ?? refuse(`${path} takes strings, and cannot be made float16.`),
        },
      ]),
    ),
  ];
  if (!imaging?.data) {
    const message = 'Without --data, only generated inputs show which values are too large for float16.';
    onProgress({ type: 'note', message });
  }
  const feeds = imaging?.data
    ? calibrationOf({ graph: endsOf(float, names), task: imaging.task, data: imaging.data, seed }).feeds
    : generated;
  const timed = allowSlower || names.length === 0 ? [] : timedOn(float, wanted);
  const { content } = await toFloat16(
    { name: path, content: float.content, feeds, timed, exclude, onMistake: refuse },
    onProgress,
  );
  const half = opened(path, content);
  const change = largestDifference(outputs, await referenceOutputs(inspection, half.file, float.feeds));
  const difference = float.difference === null ? null : float.difference + change;
  return { model: { ...float, ...half, difference }, float };
}
