/** Fills in the defaults of an interleaved search, and refuses options that it cannot follow. */
import { kebabCase } from '../../options/options.js';
import { checkTuning } from '../../options/pairing.js';
import { parseTask } from '../../options/task-list.js';
import type { RunState } from '../../run/checkpoint.js';
import type { RunContext } from '../../run/training.js';
import type { Coupling } from './chain.js';
import { STRATEGIES } from '../../search/registry.js';
import { InputError } from '../../support/errors.js';
import { largestBatch, roomOf } from '../../train/memory.js';
import { INTERLEAVED_DEFAULTS, type InterleavedRequest } from './options.js';
import type { SearchTask } from './tasks.js';

export interface Settings extends Coupling {
  rounds: number;
  firstOrder: boolean;
}

const OF_THE_TRANSFER = [
  'rounds',
  'transferWeight',
  'transferSets',
  'transferViews',
  'mmdThreshold',
] as const;

export function settingsOf({ options, onProgress }: InterleavedRequest): Settings {
  const { tasks = [], taskWeights = tasks.map(() => 1), decisions = 'choices' } = options;
  if (options.data) throw new InputError('interleaved takes its data from --tasks. Leave --data out.');
  if (options.sparsity || decisions !== 'choices')
    throw new InputError(
      `interleaved learns choices of paths only. Leave ${options.sparsity ? '--sparsity' : '--decisions'} out.`,
    );
  if (taskWeights.length !== tasks.length)
    throw new InputError(
      `There are ${tasks.length} of --tasks and ${taskWeights.length} of --task-weights. Give a weight for every task, or for none.`,
    );
  checkTuning('interleaved', STRATEGIES.proxyless, options, onProgress);
  const usual = INTERLEAVED_DEFAULTS;
  const encoderLoss = options.encoderLoss ?? usual.encoderLoss;
  const isShared = encoderLoss === 'weighted-sum';
  for (const name of isShared ? OF_THE_TRANSFER : (['taskWeights'] as const)) {
    if (options[name] !== undefined)
      onProgress({ type: 'warning', message: `--${kebabCase(name)} has no effect on ${encoderLoss}.` });
  }
  return {
    encoderLoss,
    rounds: isShared ? 1 : (options.rounds ?? usual.rounds),
    firstOrder: options.firstOrder ?? usual.firstOrder,
    transferWeight: options.transferWeight ?? usual.transferWeight,
    transferSets: options.transferSets ?? usual.transferSets,
    transferViews: options.transferViews ?? usual.transferViews,
    mmdThreshold: options.mmdThreshold,
    taskWeights,
  };
}

/** The default batch size was fitted to the first task alone, and knows nothing of the views. */
export function checkRoom({ memoryBytes, settings }: RunContext, tasks: SearchTask[], own: Settings): void {
  const views = own.encoderLoss === 'weighted-sum' ? 0 : own.transferSets * own.transferViews;
  for (const { name, graph, data } of tasks) {
    const largest = largestBatch(graph, memoryBytes);
    if (Math.max(views, Math.min(settings.batchSize, data.train.count)) <= largest) continue;
    const advice =
      views > largest
        ? `the transfer has ${views} views. Lower --transfer-sets or --transfer-views`
        : `a batch has ${settings.batchSize}. Lower --batch-size`;
    throw new InputError(
      `${roomOf(memoryBytes)}, in which the task ${name} trains on ${Math.max(0, largest)} images at a time, but ${advice}.`,
    );
  }
}

/** What the checkpoint records of the own. A resumed run must agree with it. */
export function fixedOf({ run, options }: InterleavedRequest, own: Settings): RunState['options'] {
  const all = { tasks: options.tasks!.map((item) => parseTask(item).name), ...own };
  const fixed = Object.entries(all).map(([name, value]) => [name, [value ?? 'not set'].flat().join(', ')]);
  for (const [name, now] of fixed) {
    const was = run.checkpoint?.state.options[name] ?? now;
    if (was !== now)
      throw new InputError(
        `In ${run.path}, ${kebabCase(name)} was ${was}. A resumed run cannot change it to ${now}.`,
      );
  }
  return Object.fromEntries(fixed) as RunState['options'];
}
