import { z } from 'zod';
import type { Tokenizer } from '../data/text/tokenizer.js';
import { meterOf } from '../deploy/grading.js';
import { endsOf, imagingOf } from '../deploy/images.js';
import { numbersOf, referenceOutputs, withNoise, type Outputs } from '../deploy/reference.js';
import { formatShape, sameShape } from '../graph/ops.js';
import { modelFile } from '../hub/models.js';
import { skimOnnxFile, type SkimmedFile } from '../onnx/file.js';
import { FreeDimensions } from '../onnx/inputs.js';
import type { Feed } from '../onnx/types.js';
import { shapesFromData } from '../options/free-sizes.js';
import {
  dataPath,
  listOf,
  modelPath,
  parseOptions,
  positional,
  profile,
  shape,
  text,
  type Hooks,
} from '../options/options.js';
import { preprocessingOptions } from '../options/preprocessing.js';
import { problemOptions } from '../options/problem.js';
import { purposeOptions, qualityOptions } from '../options/quality-options.js';
import { tokenizerFor, tokenizerOption } from '../options/text.js';
import type { QualityCheck } from '../quality/grade.js';
import { criteriaOf } from '../quality/meter.js';
import { withChecker } from '../quality/reach.js';
import { compareSpeed, isTooClose, type SpeedComparison } from '../quality/speed.js';
import { score } from '../run/score.js';
import { defaultProfile } from '../runtime/fallback.js';
import { Inspection } from '../runtime/inspection.js';
import { loadProfile, type Profile } from '../runtime/profile.js';
import type { Runnable } from '../runtime/runnable.js';
import { withLocalTarget } from '../runtime/target.js';
import { parseBudget, shareOf } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import { formatPercent, range } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { baselineOf } from '../train/evaluate.js';

const SHARE = "a share of OLD's time, such as 70% or 105%";
const GENERATED_INPUTS = 4;
const BASELINE_BATCH = 64;

function shareOfTime(budget: string): number | undefined {
  const parsed = parseBudget(budget);
  return parsed?.unit === 'ms' ? shareOf(parsed) : undefined;
}

export const compareOptions = z.strictObject({
  old: positional('OLD', modelPath, 'The model to compare with: an ONNX file, a URL or a hub name'),
  new: positional('NEW', modelPath, 'The model that is to replace it'),
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe('Target to time on; repeatable [default: cpu]'),
  budget: text(SHARE)
    .refine(shareOfTime, { error: SHARE })
    .optional()
    .describe("Exit with 3 if NEW takes more than this share of OLD's time, such as 70% or 105%"),
  data: dataPath
    .optional()
    .describe(
      'Data on whose test split the outputs are compared, with or without labels [default: generated inputs]',
    ),
  ...qualityOptions,
  ...purposeOptions,
  input: problemOptions.input.describe('Says that --data holds 1-D signals, such as 9x128'),
  task: problemOptions.task.describe('What the models do with --data [default: what the data shows]'),
  mask: problemOptions.mask,
  tokenizer: tokenizerOption.describe(
    tokenizerOption.description!.replace("the model's own", 'that of OLD, or else of NEW'),
  ),
  ...preprocessingOptions,
  shape,
});

export type CompareOptions = z.input<typeof compareOptions>;
type Options = z.output<typeof compareOptions>;

export interface CompareResult {
  old: string;
  new: string;
  targets: SpeedComparison[];
  /** Null where the models differ in their inputs or outputs. */
  qualityCheck: QualityCheck | null;
}

/** A model, and the numbers that it gives for generated inputs. */
interface Side {
  file: SkimmedFile;
  feeds: Feed[];
  runnable: Runnable;
  outputs: Outputs;
}

async function sideOf(inspection: Inspection, path: string): Promise<Side> {
  const [file, runnable] = [skimOnnxFile(path), (await inspection.runnable(path))()];
  const all = Object.entries(await referenceOutputs(inspection, file, runnable.inputs));
  const outputs = Object.fromEntries(all.filter(([, { type }]) => type !== 'string'));
  return { file, feeds: runnable.inputs, runnable, outputs };
}

/** NEW's inputs and outputs in the order of OLD's: by name where all are named alike, and otherwise by place. */
function namesOf(old: Side, current: Side): Record<'inputs' | 'outputs', string[]> | string {
  const ends = [old, current].map(({ feeds, outputs }) => ({
    inputs: new Map(feeds.map(({ name, shape }) => [name, shape])),
    outputs: new Map(Object.entries(outputs).map(([name, { shape }]) => [name, shape])),
  }));
  const names = { inputs: [] as string[], outputs: [] as string[] };
  for (const role of ['inputs', 'outputs'] as const) {
    const [wanted, found] = ends.map((each) => each[role]);
    names[role] = [...([...wanted.keys()].every((name) => found.has(name)) ? wanted : found).keys()];
    const shapes = [...wanted.values()];
    const fits =
      found.size === wanted.size && names[role].every((name, at) => sameShape(found.get(name)!, shapes[at]));
    const [before, after] = [wanted, found].map(
      (each) => [...each.values()].map(formatShape).join(', ') || 'none',
    );
    if (!fits) return `${old.file.path} has the ${role} ${before}, but ${current.file.path} has ${after}`;
  }
  return names.outputs.length > 0 ? names : 'The models have no outputs that can be compared';
}

async function compareQuality(
  inspection: Inspection,
  [old, current]: Side[],
  options: Options,
  tokenizer: Tokenizer | undefined,
  checker: Profile,
  onProgress: OnProgress,
): Promise<QualityCheck | null> {
  const names = namesOf(old, current);
  if (typeof names === 'string') {
    if (options.maxLoss !== undefined || options.data)
      throw new InputError(
        `${names}, so their quality cannot be compared. Leave --data and --max-loss out to time them.`,
      );
    onProgress({ type: 'warning', message: `${names}, so only their times are compared.` });
    return null;
  }
  const origin = { path: old.file.path, isProven: false, tokenizer };
  const imaging = await imagingOf(origin, old, old.outputs, options, onProgress);
  const held = Object.keys(old.outputs);
  const meter = meterOf(
    old,
    { outputs: old.outputs, names: held },
    imaging,
    'original',
    await criteriaOf(options, imaging?.data),
  );
  if (!imaging?.data) {
    for (const stream of range(GENERATED_INPUTS)) {
      const inputs = withNoise(old.feeds, stream);
      const before = await referenceOutputs(inspection, old.file, inputs);
      const fitted = inputs.map((input, at) => ({ ...input, name: names.inputs[at] }));
      const isAlike = fitted.every(({ name, type }) =>
        current.feeds.some((each) => each.name === name && each.type === type),
      );
      if (!isAlike)
        throw new InputError('The models take inputs of different types. Name --data to compare them on.');
      const after = await referenceOutputs(inspection, current.file, fitted);
      const [own, wanted] = [names.outputs.map((name) => after[name]), held.map((name) => before[name])];
      meter.add(
        { labels: new Int32Array(1) },
        own.map((value) => numbersOf(value)!),
        wanted.map((value) => numbersOf(value)!),
      );
    }
    return meter.check() ?? null;
  }
  const { data, task } = imaging;
  // The inputs of both files are pinned to one batch size.
  const graph = { ...endsOf(old, held), signature: { [old.feeds[0].name]: [old.feeds[0].shape[0]] } };
  const { qualities } = await withChecker({ profile: checker, isAtHand: true }, (target) =>
    score({ task, onProgress }, target, graph, [{ ...current.runnable, names }, old.runnable], {
      images: data.test,
      stage: 'Testing',
      follow: (batch, [own, wanted]) => meter.add(batch, own, wanted),
    }),
  );
  const [after, before] = qualities.map(({ scores }) => scores);
  return meter.check({ after, before, baseline: baselineOf(task, data.test, BASELINE_BATCH) }) ?? null;
}

/** Times two models in the same rounds on each target, and compares their outputs. A missed gate does not throw. */
export async function compare(
  given: CompareOptions,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<CompareResult> {
  const options = parseOptions(compareOptions, given);
  const profiles = options.profile?.map((name) => loadProfile(name)) ?? [defaultProfile()];
  const paths = [await modelFile(options.old, onProgress), await modelFile(options.new, onProgress)];
  const [old, current] = paths.map((path) => skimOnnxFile(path));
  const tokenizer =
    (await tokenizerFor(old, options, onProgress)) ?? (await tokenizerFor(current, options, onProgress));
  const shapes = await shapesFromData(old, options, tokenizer);
  const qualityCheck = await Inspection.with(new FreeDimensions(shapes), async (inspection) => {
    const sides = [await sideOf(inspection, paths[0]), await sideOf(inspection, paths[1])];
    return compareQuality(inspection, sides, options, tokenizer, profiles[0], onProgress);
  });
  const budget = options.budget ? shareOfTime(options.budget)! : null;
  const targets: SpeedComparison[] = [];
  for (const each of profiles) {
    const models = await Inspection.with(
      new FreeDimensions(shapes, each.batch),
      async (inspection): Promise<[Runnable, Runnable]> => [
        (await inspection.runnable(paths[0]))(),
        (await inspection.runnable(paths[1]))(),
      ],
    );
    const speed = await withLocalTarget(each, (target) => compareSpeed(target, models, budget, onProgress), {
      onProgress,
    });
    targets.push(speed);
    if (!isTooClose(speed)) continue;
    const message =
      `On ${each.name}, the ratio lies between ${formatPercent(speed.low)} and ${formatPercent(speed.high)}, which is too ` +
      `close to the budget of ${options.budget} to be sure. Another run may give the other verdict.`;
    onProgress({ type: 'warning', message });
  }
  return { old: options.old, new: options.new, targets, qualityCheck };
}
