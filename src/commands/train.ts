import { z } from 'zod';
import { hasTargets } from '../data/form.js';
import { readArchitecture } from '../graph/architecture.js';
import type { Hooks } from '../options/options.js';
import { runOptions, type RunOptions } from '../options/run-options.js';
import { trainOptions } from '../options/train-options.js';
import type { RunResult } from '../report/result.js';
import { drive } from '../run/driver.js';
import type { RunPlan, RunRequest } from '../run/method.js';
import { firstWeights, startingPoint, type StartingPoint } from '../run/starting-point.js';
import { metersOf, targetsOf, withBudgets } from '../run/targets.js';
import { prepareTraining } from '../run/training.js';
import { augmentationFor, epochsFor, frozenWeights, ratesOf } from '../run/transfer.js';
import { InputError } from '../support/errors.js';
import { TRANSFER } from '../train/settings.js';
import type { Task } from '../train/task.js';

export { trainOptions };

/** `architecture` can be left out only when a run is resumed. */
export type TrainOptions = Partial<z.input<typeof trainOptions>>;

type Options = z.output<typeof trainOptions>;

const LEAST_EPOCHS = runOptions.shape.epochs.parse(undefined);

function forTransfer(
  options: Options,
  { data }: StartingPoint,
  rates?: { rate: number },
): Options & Pick<RunOptions, 'optimizer'> {
  const { optimizer = 'adam', learningRate, augment = augmentationFor(data) } = options;
  return {
    ...options,
    optimizer,
    learningRate: learningRate ?? (optimizer === 'adam' ? rates?.rate : undefined),
    augment,
    labelSmoothing: options.labelSmoothing ?? (hasTargets(data.form) ? undefined : TRANSFER.labelSmoothing),
  };
}

function usualEpochs(
  { data, weights, transfer }: StartingPoint,
  { freeze }: Options,
  batchSize: number,
): number {
  if (transfer) return freeze && transfer.head === 'pooled' ? 0 : epochsFor(data, batchSize, 1);
  return weights ? LEAST_EPOCHS : epochsFor(data, batchSize, LEAST_EPOCHS);
}

async function prepare(request: RunRequest<Options>): Promise<RunPlan> {
  const { run, options, given, onProgress } = request;
  if (options.budget?.some((text) => text.includes('%')))
    throw new InputError(
      'For train, --budget must be a time or a count, such as 0.8ms: there is no space to take a share of.',
    );
  const kept = run.checkpoint && readArchitecture(run.file('architecture'));
  const named = given.architecture ? 'ARCH' : undefined;
  const start = await startingPoint(run, options, { kept, named }, onProgress);
  const { architecture, data, transfer } = start;
  const { graph } = architecture;
  const targets = await targetsOf(request, options, { graph, flags: '--model MODEL', isFinal: true });
  const budgeted = withBudgets(targets, options.budget, metersOf(graph), onProgress);
  const rates = transfer && start.weights && ratesOf({ graph, weights: start.weights, ...transfer });
  const rateFactors = run.checkpoint ? run.checkpoint.state.rateFactors : rates?.factors;
  const settings = transfer
    ? forTransfer(options, start, rates)
    : { ...options, optimizer: options.optimizer ?? 'sgd' };
  const task: Task = {
    ...start.task,
    labelSmoothing: settings.labelSmoothing,
    // A few small batches give worse statistics than the model came with, and its head is fitted under those.
    ...(transfer && { statistics: 'stored' }),
    ...(options.freeze && { frozen: frozenWeights(graph, options.architecture) }),
    ...(rateFactors && { rateFactors: new Map(Object.entries(rateFactors)) }),
  };
  const job = {
    run,
    graph,
    data,
    task,
    rateFactor: start.rateFactor,
    ...(transfer && { usualBatch: TRANSFER.batchSize }),
  };
  const context = await prepareTraining(job, { ...settings, epochs: 0 }, onProgress);
  // Only now is the batch size known.
  const { batchSize, seed } = context.settings;
  const epochs = (context.settings.epochs = options.epochs ?? usualEpochs(start, options, batchSize));
  let { weights } = start;
  if (weights && transfer?.head === 'pooled') {
    const { withFittedHead } = await import('../train/head.js');
    const how = { batchSize, seed, isFinal: epochs === 0 || options.freeze === true };
    weights = await withFittedHead({ graph, weights }, task, data.train, how, onProgress);
  }
  const init: RunPlan['init'] = () => ({ weights: weights ?? firstWeights(architecture, seed) });
  return { context, ...budgeted, graph, architecture, init };
}

/** Trains one network, exports it, checks its outputs and times it. */
export function train(given: TrainOptions, hooks: Hooks = {}): Promise<RunResult> {
  return drive('train', trainOptions, given, hooks, prepare);
}
