/** `search --from`: reads the trained model and the data, and refuses what cannot be searched. */
import { parse } from 'node:path';
import { stepsPerEpoch } from '../../data/batches.js';
import type { Dataset } from '../../data/dataset.js';
import { hasTargets, isDense } from '../../data/form.js';
import { Trunks } from '../../graph/trunks.js';
import type { Model } from '../../graph/ir.js';
import { modelFile } from '../../hub/models.js';
import { modelFlags } from '../../latency/advice.js';
import { memberSurvey, pruningSurvey } from '../../latency/surveys.js';
import { defaultOf } from '../../options/options.js';
import { takenBy } from '../../options/preprocessing.js';
import { dataFor, problemOfData } from '../../options/problem.js';
import { budgetsOf } from '../../options/run-options.js';
import { searchShape } from '../../options/search-options.js';
import type { Method, RunPlan } from '../../run/method.js';
import { checkReading, digestOf, runnableOriginal } from '../../run/original.js';
import { taskFor } from '../../run/starting-point.js';
import { profileTargets, targetsOf } from '../../run/targets.js';
import { readTrainedModel, withoutEmptyMasks } from '../../run/trained-model.js';
import { prepareTraining } from '../../run/training.js';
import { augmentationFor, ratesOf } from '../../run/transfer.js';
import { STRATEGIES, type StrategyName } from '../../search/registry.js';
import { InputError, messageOf } from '../../support/errors.js';
import { clamp, roundTo } from '../../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { TRANSFER } from '../../train/settings.js';
import type { Task } from '../../train/task.js';
import { toStandardUnits } from '../../train/units.js';
import { auditioned } from './audition.js';
import type { Members } from './members.js';
import {
  checkedStrategy,
  decisionsOf,
  PRETRAINED_STRATEGIES,
  pretrainedOptions,
  type PretrainedRequest,
} from './options.js';
import { membersOf, planMember } from './plan.js';

/** A member has more to mend than a whole model has, and takes steps of this many times the size. */
const RATE_FACTOR = 4;
/** Of SGD's rate for fresh weights. */
const SGD_FACTOR = 0.01;
/** By default, each phase takes about this many steps. */
const STEPS = { search: 200, training: 400 };

function checkOptions({ options, given, onProgress }: PretrainedRequest, strategy: string): void {
  const decisions = decisionsOf(strategy, options.decisions);
  const refusals = [
    [!options.data, 'it learns the task of your data. Name that with --data'],
    [options.input, 'it chooses the size of the input. Leave --input out, or use "trimtab train"'],
    [options.sparsity, 'it cuts whole channels. Leave --sparsity out, or use "trimtab prune"'],
    [
      options.lambda !== undefined || options.repair === false,
      'it always fits its result to the budget. Leave --lambda and --no-repair out',
    ],
    [
      decisions && options.priceBy === 'macs',
      `${strategy} learns by the table. Leave --price-by or --strategy out`,
    ],
    [
      options.decisions && !(decisions && STRATEGIES[strategy as StrategyName].decides.includes(decisions)),
      `${strategy} cannot decide ${options.decisions}. Leave --decisions out`,
    ],
  ] as const;
  const [, cause] = refusals.find(([isSo]) => isSo) ?? [];
  if (cause) throw new InputError(`With --from, ${cause}.`);
  const isOwn = (name: 'space' | 'searchEpochs'): boolean =>
    ![undefined, defaultOf(searchShape[name])].includes(given[name]);
  if (isOwn('space')) onProgress({ type: 'warning', message: '--space has no effect with --from.' });
  if (isOwn('searchEpochs') && !decisions)
    onProgress({ type: 'warning', message: `--search-epochs has no effect on ${strategy}.` });
}

function trunksOf(model: Model, name: string, { train }: Dataset): Trunks {
  try {
    // Only pixels can be resized.
    return new Trunks(withoutEmptyMasks(model), !train.inputs && train.read(0).pixels instanceof Uint8Array);
  } catch (error) {
    throw new InputError(
      `${name} cannot be given a head for this data: ${messageOf(error).replace(/\.$/, '')}.`,
    );
  }
}

async function originalOf(
  name: string,
  options: PretrainedRequest['options'],
  onProgress: OnProgress,
): Promise<{ file: string; read: Awaited<ReturnType<typeof readTrainedModel>>; original: Model }> {
  const file = await modelFile(name, onProgress);
  const read = await readTrainedModel({ ...options, architecture: file }, onProgress);
  return {
    file,
    read,
    original: { graph: { ...read.graph, name: parse(file).name }, weights: read.weights },
  };
}

/** The run's options name this model alone, so that its config resumes and repeats it. */
async function membersIn(name: string, request: PretrainedRequest, strategy: string): Promise<Members> {
  const { run, given, onProgress } = request;
  const options = {
    ...request.options,
    from: name,
    orFrom: undefined,
    strategy,
    budget: budgetsOf(request.options),
  };
  const { file, read, original } = await originalOf(name, options, onProgress);
  const [digest, before] = [digestOf(original), run.checkpoint?.state.from];
  if (before && before.digest !== digest)
    throw new InputError(
      `The run in ${run.path} was started from another model than ${name} holds now. Name that model with --from to resume it.`,
    );

  const { tokenizer } = read;
  const data = await dataFor(options, {
    ...takenBy(original.graph),
    tokenizer,
    digest: run.dataDigest,
    onProgress,
  });
  if (isDense(data.form) || data.form?.output)
    throw new InputError(
      `--from finds a model with one answer for each example, but ${options.data} has a target at each position. Use "trimtab train", and then "trimtab prune".`,
    );
  const outputs = problemOfData(data, options).classes;
  const usual = taskFor(options, data, true, original.graph.metadata);
  // A new head starts in standard units.
  const trunks = trunksOf(
    toStandardUnits(original, { ...usual, standard: { inputs: usual.standard?.inputs } }),
    name,
    data,
  );
  const whole = trunks.at(trunks.whole, outputs);
  const rates = ratesOf({ ...whole, head: 'pooled' });
  const task: Task = {
    ...usual,
    statistics: 'stored',
    labelSmoothing: hasTargets(data.form) ? undefined : TRANSFER.labelSmoothing,
    rateFactors: new Map(Object.entries(rates.factors)),
    original: whole.graph,
  };
  const subject = {
    graph: original.graph,
    flags: `${modelFlags([name], options.shape)} --prunable`,
    survey: (batch: number) => memberSurvey(trunks, batch) ?? pruningSurvey(original.graph, batch),
    original: (batch: number) => runnableOriginal(file, read.shapes, batch),
  };
  const targets = await targetsOf(request, options, subject);
  const mendingRate = options.optimizer === 'adam' ? roundTo(RATE_FACTOR * rates.rate, 2) : undefined;
  const context = await prepareTraining(
    {
      run,
      data,
      task,
      graph: whole.graph,
      usualBatch: TRANSFER.batchSize,
      rateFactor: SGD_FACTOR,
      checksWeights: false,
    },
    {
      ...options,
      epochs: 0,
      learningRate: options.learningRate ?? mendingRate,
      augment: options.augment ?? augmentationFor(data),
    },
    onProgress,
  );
  const { settings } = context;
  const epochsOf = (steps: number): number =>
    clamp(Math.round(steps / stepsPerEpoch(data.train, settings.batchSize)), 1, TRANSFER.mostEpochs);
  settings.epochs = options.epochs ?? epochsOf(STEPS.training);
  if (given.searchEpochs === undefined && !run.checkpoint && decisionsOf(strategy))
    settings.searchEpochs = epochsOf(STEPS.search);
  const difference =
    before?.difference ??
    (await checkReading(
      original,
      { data, task: { ...usual, standard: undefined } },
      await subject.original(1),
      targets[0],
    ));
  await profileTargets(targets, subject, onProgress);
  const dataAt = async (size: number[] | undefined): Promise<Dataset> => {
    if (!size) return data;
    // Read anew, so that training sees the pixels that the manifest's steps give.
    const taken = takenBy(trunks.bodyAt(size).graph);
    return dataFor(options, { ...taken, digest: undefined });
  };
  return membersOf(context, {
    ...{ subject, targets, trunks, outputs, digest, difference, dataAt },
    strategy: strategy as StrategyName,
    // By its value, since a saved config names the default too.
    hasMendingRate: settings.learningRate === mendingRate,
  });
}

async function prepare(request: PretrainedRequest): Promise<RunPlan> {
  const strategy = checkedStrategy(request.options.strategy ?? PRETRAINED_STRATEGIES[0]);
  checkOptions(request, strategy);
  const members = await auditioned(request, {
    digestOf: async (name) => digestOf((await originalOf(name, request.options, ignoreProgress)).original),
    membersIn: (name, onProgress) => membersIn(name, { ...request, onProgress }, strategy),
  });
  return planMember(members);
}

export const pretrainedMethod: Method<typeof pretrainedOptions> = {
  options: pretrainedOptions,
  defaults: { optimizer: 'adam', warmup: 0 },
  prepare,
};
