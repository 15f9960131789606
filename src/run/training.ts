/** The part of a run that trains. tfjs loads here, and only once it is needed. */
import { orderedBatches, usualAugmentation } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import { assign } from '../graph/derive.js';
import type { Graph } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { DivergenceError, InputError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { checkLoss, runEpoch, type Position } from '../train/epochs.js';
import { largestBatch } from '../train/memory.js';
import { OPTIMIZER_DEFAULTS, SGS_DEFAULTS, type TrainingSettings } from '../train/settings.js';
import { taskOf, type Task } from '../train/task.js';
import type { Trainer, TrainerParts } from '../train/trainer.js';
import { epochsDone, writeCheckpoint, type Checkpoint, type RunState } from './checkpoint.js';
import { checkWeightsFit, fixedOptions } from './resume.js';
import type { RunFolder } from './run-folder.js';
import { DEFAULT_BATCH_SIZE, type RunOptions } from '../options/run-options.js';

const NO_STEPS = { steps: 0, losses: 0, lossesAtPoint: 0, curve: [] };

/** What the stages of one run share. */
export interface RunContext {
  run: RunFolder;
  data: Dataset;
  task: Task;
  settings: RunOptions & TrainingSettings;
  /** The options that a resumed run cannot change. */
  fixed: RunState['options'];
  /** The description of the backend in use. */
  backend: string;
  memoryBytes: number;
  onProgress: OnProgress;
}

/** Lowers the default to what the built-in backend has room for, and refuses a larger size that was asked for. */
function fittingBatchSize(
  { graph, data, isMixed, memoryBytes }: Omit<Job, 'run'> & { memoryBytes: number },
  { batchSize: wanted }: RunOptions,
  usual: number,
  onProgress: OnProgress,
): number {
  const largest = largestBatch(graph, memoryBytes, isMixed);
  if (Math.min(wanted ?? usual, data.train.count) <= largest) return wanted ?? usual;
  const room = `The built-in backend has 4 GB, in which ${graph.name}${isMixed ? ', with all its candidates at once,' : ''} trains on ${Math.max(0, largest)} of these images at a time`;
  if (largest < 2) throw new InputError(`${room}. Use smaller images, or install @tensorflow/tfjs-node.`);
  if (wanted) throw new InputError(`${room}. Lower --batch-size, or install @tensorflow/tfjs-node.`);
  const batchSize = 2 ** Math.floor(Math.log2(largest));
  onProgress({ type: 'note', message: `${room}, so the batch size is ${batchSize}.` });
  return batchSize;
}

interface Job {
  run: RunFolder;
  data: Dataset;
  graph: Graph;
  task?: Task;
  /** Scales the default learning rate. */
  rateFactor?: number;
  /** The default batch size, where it fits in memory. */
  usualBatch?: number;
  /** Whether a pass runs all candidates of a choice. */
  isMixed?: boolean;
}

/** Starts the backend and fills in the remaining defaults. */
export async function prepareTraining<O extends RunOptions>(
  { run, data, graph, task = taskOf(data), rateFactor = 1, usualBatch = DEFAULT_BATCH_SIZE, isMixed }: Job,
  options: O,
  onProgress: OnProgress,
): Promise<RunContext & { settings: O }> {
  if (run.checkpoint && run.checkpoint.state.dataDigest !== data.digest) {
    throw new InputError(`The run in ${run.path} was trained on other data. Resume it with the same --data.`);
  }
  if (run.checkpoint) checkWeightsFit(run.file('checkpoint'), run.checkpoint, graph);
  const { selectBackend } = await import('../backend/select.js');
  const backend = await selectBackend(options, onProgress);
  const { memoryBytes } = (await import('../backend/engine.js')).engine().capabilities;
  const defaults = OPTIMIZER_DEFAULTS[options.optimizer];
  const batchSize = fittingBatchSize({ graph, data, isMixed, memoryBytes }, options, usualBatch, onProgress);
  const settings = {
    ...options,
    batchSize,
    learningRate: options.learningRate ?? roundTo(rateFactor * defaults.learningRate, 6),
    weightDecay: options.weightDecay ?? defaults.weightDecay,
    augment: options.augment ?? usualAugmentation(data),
  };
  onProgress({ type: 'note', message: `Training backend: ${backend}` });
  if (!options.sgs && (options.sgsK ?? options.sgsEvery))
    onProgress({ type: 'warning', message: '--sgs-k and --sgs-every have no effect without --sgs.' });
  if (options.resume) {
    const { history, position } = run.checkpoint?.state ?? {};
    const message = history
      ? `Resuming ${run.path} after ${history.length} epochs${position ? ` and ${position.steps} steps` : ''}.`
      : `${run.path} has no checkpoint, so this run starts from the beginning.`;
    onProgress({ type: 'note', message });
  }
  const fixed = fixedOptions({ ...settings }, graph);
  return { run, data, task, settings, fixed, backend, memoryBytes, onProgress };
}

/** The state of a run before its first epoch. */
export function initialState({ data, fixed }: RunContext): RunState {
  return { dataDigest: data.digest, options: fixed, history: [] };
}

export function saveCheckpoint({ run, onProgress }: RunContext, graph: Graph, checkpoint: Checkpoint): void {
  writeCheckpoint(run.file('checkpoint'), graph, checkpoint);
  onProgress({ type: 'checkpoint', out: run.path, message: `The run is saved in ${run.path}.` });
}

/** Where in its epoch a run goes on, and when it next saves. At another batch size, the epoch begins again. */
export function pausingAt(
  { settings }: RunContext,
  { position }: RunState,
): { from?: Position; isDue(): boolean } {
  let savedAt = performance.now();
  return {
    from:
      position &&
      (position.batchSize === settings.batchSize
        ? position
        : { ...position, ...NO_STEPS, batchSize: settings.batchSize }),
    isDue() {
      if (performance.now() - savedAt < 1000 * settings.checkpointEvery) return false;
      savedAt = performance.now();
      return true;
    },
  };
}

/**
 * Saves `start`, and lends a trainer that begins there. `save` replaces the checkpoint with the trainer's
 * weights; a divergence leaves the last one in place.
 */
export async function withTrainer<T>(
  context: RunContext,
  { graph, masks, groups }: { graph: Graph; masks?: WeightMasks; groups?: TrainerParts['groups'] },
  start: Checkpoint,
  use: (trainer: Trainer, save: (state: RunState) => void) => Promise<T>,
): Promise<T> {
  const { run, data, task, settings } = context;
  const path = run.file('checkpoint');
  if (start !== run.checkpoint) saveCheckpoint(context, graph, start);
  const { Trainer } = await import('../train/trainer.js');
  const trainer = new Trainer(graph, start.learned, settings, task, { sparsity: masks, groups });
  const [batch] = orderedBatches(data.train, settings.batchSize);
  function save(state: RunState): void {
    // No step has yet seen what the last one did to the weights.
    checkLoss(
      trainer.score(batch, { assignment: assign(graph, () => 0) }).loss,
      state.position ? `after step ${state.position.steps} of an epoch` : 'at the end of an epoch',
    );
    saveCheckpoint(context, graph, { state, learned: trainer.save() });
  }
  try {
    return await use(trainer, save);
  } catch (error) {
    if (!(error instanceof DivergenceError)) throw error;
    throw new DivergenceError(
      `${error.message} The usual cause is a learning rate that is too high; it is ${settings.learningRate}. ` +
        `The last good checkpoint is ${path}. To go on from it, run the command without --force, with ` +
        `--out ${run.path} --resume and a lower --learning-rate.`,
    );
  } finally {
    trainer.dispose();
  }
}

/** Trains a network for the epochs that it still lacks, with a checkpoint after each. */
export async function trainRemaining(
  context: RunContext,
  trainer: Trainer,
  start: RunState,
  save: (state: RunState) => void,
): Promise<RunState> {
  const { data, settings, onProgress } = context;
  let state = start;
  const schedule = { phase: 'train', images: data.train, settings, epochs: settings.epochs } as const;
  for (let epoch = epochsDone(state, 'train'); epoch < settings.epochs; epoch++) {
    const result = await runEpoch(
      schedule,
      epoch,
      ({ batch, rate }) => ({ loss: trainer.step(batch, rate) }),
      onProgress,
      { ...pausingAt(context, state), save: (position) => save({ ...state, position }) },
    );
    save(
      (state = { ...state, position: undefined, history: [...state.history, { phase: 'train', ...result }] }),
    );
  }
  if (
    settings.sgs &&
    settings.epochs > 0 &&
    ![...trainer.save().optimizer.values()].some(({ scaling }) => scaling)
  ) {
    const message = `--sgs had no effect on the final training: no convolution with more than one tap trained for over ${settings.sgsEvery ?? SGS_DEFAULTS.every} steps (--sgs-every).`;
    onProgress({ type: 'warning', message });
  }
  return state;
}
