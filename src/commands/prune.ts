import { parse } from 'node:path';
import { z } from 'zod';
import { stepsPerEpoch } from '../data/batches.js';
import { cardOf } from '../graph/card.js';
import { channelsOf } from '../graph/channels.js';
import { modelFile } from '../hub/models.js';
import { modelFlags } from '../latency/advice.js';
import { pruningSurvey } from '../latency/surveys.js';
import { planRefit, refittedGraph } from '../methods/refit/plan.js';
import { planSupernet } from '../methods/supernet/plan.js';
import { skimOnnxFile } from '../onnx/file.js';
import { shapesFromData } from '../options/free-sizes.js';
import {
  dataPath,
  FIXED,
  FIXED_AFTER_SEARCH,
  FIXED_WHEN_FINISHED,
  flag,
  fraction,
  modelPath,
  notNegative,
  oneOf,
  positional,
  positive,
  shape,
  whole,
  type Hooks,
} from '../options/options.js';
import { pair } from '../options/pairing.js';
import { preprocessingOf, preprocessingOptions, takenBy } from '../options/preprocessing.js';
import { dataFor } from '../options/problem.js';
import { purposeOptions } from '../options/quality-options.js';
import {
  budget,
  budgetsOf,
  DEFAULT_BATCH_SIZE,
  learningOptions,
  runOptions,
} from '../options/run-options.js';
import { tokenizerFor, tokenizerOption } from '../options/text.js';
import { batchOf } from '../quality/check.js';
import type { RunResult } from '../report/result.js';
import { drive } from '../run/driver.js';
import type { RunPlan, RunRequest } from '../run/method.js';
import { digestOf, examine, importOriginal, runnableOriginal, scaledTask } from '../run/original.js';
import { taskFor } from '../run/starting-point.js';
import { targetsOf } from '../run/targets.js';
import { prepareTraining, type RunContext } from '../run/training.js';
import { augmentationFor, withCardOfRun } from '../run/transfer.js';
import { CHANNEL_STRATEGIES, channelStrategyOptions, STRATEGIES } from '../search/registry.js';
import { hasSearch } from '../search/strategy.js';
import { InputError } from '../support/errors.js';
import { clamp, product, roundTo } from '../support/numbers.js';
import { OPTIMIZER_DEFAULTS } from '../train/settings.js';
import type { Task } from '../train/task.js';
import { toStandardUnits } from '../train/units.js';
import { blockedLines } from './channels.js';

/** By default, each phase takes about this many steps, in at most this many epochs. */
const SEARCH = { steps: 600, epochs: 20 };
const TUNING = { steps: 1800, epochs: 50 };
/** A refit leaves them this share of that work. */
const AFTER_REFIT = 1 / 3;
/** Of the optimisers' rates for fresh weights. Without batch norm to absorb it, SGD survives no large step. */
const RATE_FACTORS = { adam: 0.25, sgd: 0.01, muon: 0.01 };
const SHAKEN_EXAMPLES = 4;
/** With fewer examples of each class, learning their labels makes a model forget the rest of that class. */
const LEAST_OF_A_CLASS = 4;
/** Of the usual rate, which would make it forget even without those labels. */
const SCARCE_RATE_FACTOR = 0.25;
/** Above this many pixels, fewer images make as good a step. */
const LARGE_IMAGE = { pixels: 96 * 96, batchSize: 16 };

function defaultRate(optimizer: keyof typeof RATE_FACTORS): number {
  return roundTo(RATE_FACTORS[optimizer] * OPTIMIZER_DEFAULTS[optimizer].learningRate, 6);
}

export const pruneOptions = z.strictObject({
  model: positional('MODEL', modelPath, 'A trained model: an ONNX file, a URL or a hub name'),
  budget: budget
    .optional()
    .describe(
      "60% of the model's time, 0.8ms, 800us, 3Mmacs or 50kparams; repeatable [default: 50%, or with --max-loss the least that keeps it]",
    ),
  strategy: oneOf(CHANNEL_STRATEGIES)
    // The random masks of FiGS shake a trained model, which then needs longer to recover.
    .default('two-temperature')
    .describe('How the channels are chosen')
    .meta(FIXED),
  shape,
  tokenizer: tokenizerOption,
  ...preprocessingOptions,
  ...purposeOptions,
  labels: flag
    .default(true)
    .describe("Learn from the labels too; --no-labels learns from the original's outputs alone")
    .meta(FIXED),
  refit: flag
    .optional()
    .describe(
      'Cut and refit by least squares before any gradient step; --no-refit learns the masks in the whole model [default: true for strategies that learn]',
    )
    .meta(FIXED),
  resize: flag
    .optional()
    .describe(
      'Let a refit shrink the images inside the model; --no-resize keeps their resolution [default: true]',
    )
    .meta(FIXED),
  searchEpochs: whole(0)
    .optional()
    .describe(
      `Epochs in which the masks learn [default: about ${AFTER_REFIT * SEARCH.steps} steps, none with --epochs 0, and ${SEARCH.steps} steps without a refit]`,
    )
    .meta(FIXED_AFTER_SEARCH),
  warmup: fraction
    .default(0)
    .describe('Share of those in which only the weights learn')
    .meta(FIXED_AFTER_SEARCH),
  ...channelStrategyOptions,
  ...learningOptions,
  ...runOptions.omit({ input: true, classes: true }).shape,
  data: dataPath.describe(
    'Images or texts like those that the model will see, or an .npz with an array for each input; with or without labels',
  ),
  epochs: whole(0)
    .optional()
    .describe(
      `Epochs of the fine-tuning; 0 stops at the refit [default: up to about ${AFTER_REFIT * TUNING.steps} steps; without a refit ${TUNING.steps}, and those of the search if there is none]`,
    ),
  augment: runOptions.shape.augment.describe(
    'Augmentation of training images [default: shift; crop-flip for large ones where no labels are learned]',
  ),
  optimizer: runOptions.shape.optimizer.default('adam').describe('Optimiser of the weights'),
  learningRate: positive
    .optional()
    .describe(
      `Peak of the schedule [default: ${defaultRate('adam')} for adam, ${defaultRate('sgd')} for sgd, ${defaultRate('muon')} for muon; less where examples are few or the model is too sensitive]`,
    )
    .meta(FIXED_WHEN_FINISHED),
  weightDecay: notNegative.default(0).describe('Decay of filters and matrices').meta(FIXED_WHEN_FINISHED),
});

/** `model` and `data` can be left out only when a run is resumed. */
export type PruneOptions = Partial<z.input<typeof pruneOptions>>;

function lackingLabels(strategy: string, reason: string): InputError {
  return new InputError(
    `${strategy} rewards accuracy and needs labels, but ${reason}. Choose another --strategy.`,
  );
}

type Request = RunRequest<z.output<typeof pruneOptions>>;

/** A resumed run goes on as it began. */
function startsWithRefit({ run, options }: Request): boolean {
  if (run.checkpoint) return run.checkpoint.state.refit !== undefined;
  const { strategy, sparsity, lambda, repair, refit } = options;
  const rival = [
    STRATEGIES[strategy].ranking && `--strategy ${strategy} is a baseline without one`,
    sparsity && '--sparsity is about single weights',
    lambda !== undefined && '--lambda leaves the cut to the masks',
    repair === false && '--no-repair leaves the cut to the masks',
  ].find(Boolean);
  if (refit && rival)
    throw new InputError(`--refit chooses the channels itself, but ${rival}. Leave one of them out.`);
  return refit ?? !rival;
}

/** The default rate of Adam is lowered for a model that cannot bear it. A resumed run keeps what it found. */
async function adaptRates(
  context: RunContext,
  { learningRate, optimizer }: Request['options'],
): Promise<void> {
  const { run, data, task, settings, onProgress } = context;
  let factors = run.checkpoint?.state.rateFactors;
  if (!run.checkpoint && learningRate === undefined && optimizer === 'adam') {
    const { bearableRates } = await import('../train/step-size.js');
    const batch = batchOf(data.train, Math.min(SHAKEN_EXAMPLES, settings.batchSize));
    const rates = bearableRates(task.teacher!, task, batch, settings.learningRate);
    if (!rates) return;
    const message = `Steps of ${settings.learningRate} would harm this model, so its layers learn at ${rates.rate} at most, and the sensitive ones more slowly.`;
    onProgress({ type: 'note', message });
    [settings.learningRate, factors] = [rates.rate, rates.factors];
  }
  if (factors) task.rateFactors = new Map(Object.entries(factors));
}

async function prepare(request: Request): Promise<RunPlan> {
  const { run, options, onProgress } = request;
  const { sparsity } = options;
  const file = await modelFile(options.model, onProgress);
  const isRefitted = startsWithRefit(request);
  const isByLoss = isRefitted && options.maxLoss !== undefined && !options.budget;
  const budget = isByLoss ? ['100%'] : budgetsOf(options);
  if (options.searchEpochs === 0 && !isRefitted && hasSearch(STRATEGIES[options.strategy], true))
    throw new InputError(
      'Without a refit, the masks choose the channels, so --search-epochs must be 1 or more.',
    );
  if (options.searchEpochs && isByLoss)
    throw new InputError(
      'Masks learn to keep a budget, and --max-loss alone gives none. Leave --search-epochs out, or add --budget.',
    );
  const { needsLabels } = STRATEGIES[options.strategy];
  if (needsLabels && !options.labels) throw lackingLabels(options.strategy, '--no-labels leaves them out');
  const skimmed = skimOnnxFile(file);
  const tokenizer = await tokenizerFor(skimmed, options, onProgress);
  const shapes = await shapesFromData(skimmed, options, tokenizer);
  const before = run.checkpoint?.state.original;
  const { notes, weights, ...imported } = await importOriginal(file, shapes, before?.digest);
  const graph = { ...imported.graph, name: parse(file).name };
  const { strategy } = pair(options.strategy, graph, options, onProgress);
  const digest = digestOf({ graph, weights });
  if (before && before.digest !== digest)
    throw new InputError(
      `The run in ${run.path} was started with another MODEL than ${file} holds now. Name that model's file to resume it.`,
    );
  const taken = takenBy(graph);
  // Bad flags are refused before the data is read.
  if (taken.shape) preprocessingOf(options, taken.shape);
  const blocked = sparsity ? [] : blockedLines(graph);
  if (!sparsity && channelsOf(graph).count === 0)
    throw new InputError([`${file} has no channels that can be cut.`, ...blocked].join('\n'));
  for (const message of notes) onProgress({ type: 'note', message });
  if (blocked.length > 0) onProgress({ type: 'warning', message: blocked.join('\n') });

  const subject = {
    graph,
    flags: `${modelFlags([options.model], shapes)} --prunable`,
    survey: sparsity ? undefined : (batch: number) => pruningSurvey(graph, batch),
    original: (batch: number) => runnableOriginal(file, shapes, batch),
  };
  const targets = await targetsOf(request, { ...options, budget }, subject);
  const data = await dataFor(options, {
    ...taken,
    tokenizer,
    unlabelled: true,
    digest: run.dataDigest,
    onProgress,
  });
  const isLarge = product(data.train.shape.slice(1)) > LARGE_IMAGE.pixels;
  const usualBatch = isLarge ? LARGE_IMAGE.batchSize : DEFAULT_BATCH_SIZE;
  const [share, each] = [
    isRefitted ? AFTER_REFIT : 1,
    stepsPerEpoch(data.train, options.batchSize ?? usualBatch),
  ];
  const [searching, tuning] = [SEARCH, TUNING].map(({ steps, epochs }) =>
    clamp(Math.round((share * steps) / each), 1, Math.round(share * epochs)),
  );
  const searchEpochs =
    options.searchEpochs ?? (isByLoss || (isRefitted && options.epochs === 0) ? 0 : searching);
  const epochs = options.epochs ?? tuning + (hasSearch(strategy, true) ? 0 : searchEpochs);
  const scaled = scaledTask({ graph, weights }, data, taskFor(options, data, true, graph.metadata));
  // The flags may have replaced some of what the card says.
  const card = cardOf(graph.metadata);
  if (card) graph.metadata = withCardOfRun(graph, data, scaled, card.classNames).metadata;
  const teacher = { graph, weights: toStandardUnits({ graph, weights }, scaled).weights };
  const hasEnoughLabels = data.train.count >= LEAST_OF_A_CLASS * data.classes;
  const task: Task = {
    ...scaled,
    teacher,
    labels: options.labels && (needsLabels || hasEnoughLabels) ? 'learned' : 'scored',
    statistics: 'stored',
  };
  const context = await prepareTraining(
    {
      run,
      data,
      task,
      graph: refittedGraph(teacher, run.checkpoint?.state.refit),
      usualBatch,
      rateFactor: RATE_FACTORS[options.optimizer] * (hasEnoughLabels ? 1 : SCARCE_RATE_FACTOR),
    },
    { ...options, budget: isByLoss ? undefined : budget, searchEpochs, epochs },
    onProgress,
  );
  const findings = before ?? (await examine(context, await subject.original(1), targets[0]));
  task.labels = findings.labels;
  if (needsLabels && task.labels !== 'learned')
    throw lackingLabels(options.strategy, `${options.data} has none that are the classes of ${file}`);
  const original = { ...findings, digest };
  await adaptRates(context, options);
  // A shift hardly changes a large image, and the original can answer for any crop.
  if (isLarge && task.labels !== 'learned' && !run.checkpoint)
    context.settings.augment = options.augment ?? augmentationFor(data);
  if (isRefitted)
    return planRefit(context, {
      subject,
      strategy,
      targets,
      original,
      isByLoss,
      mayStop: options.epochs === undefined,
    });
  const init: RunPlan['init'] = () => ({ weights: teacher.weights, original });
  return planSupernet(context, { subject, graph, strategy, targets, init });
}

/** Cuts channels from a trained model until it keeps the budgets, fine-tunes it on its own outputs, and checks it. */
export function prune(given: PruneOptions, hooks: Hooks = {}): Promise<RunResult> {
  return drive('prune', pruneOptions, given, hooks, prepare);
}
