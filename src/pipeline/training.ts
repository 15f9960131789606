/** The part of a run that trains. tfjs loads here, and only once it is needed. */
import type { Dataset } from '../data/dataset.js';
import type { Graph } from '../graph/ir.js';
import { DivergenceError, InputError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { runEpoch } from '../train/epochs.js';
import { OPTIMIZER_DEFAULTS, type TrainingSettings } from '../train/settings.js';
import type { Trainer } from '../train/trainer.js';
import { writeCheckpoint, type Checkpoint, type Epoch, type RunState } from './checkpoint.js';
import type { RunFolder } from './run-folder.js';
import type { RunOptions } from './run-options.js';

/** What the stages of one run share. */
export interface RunContext {
  run: RunFolder;
  data: Dataset;
  settings: RunOptions & TrainingSettings;
  /** The description of the backend in use. */
  backend: string;
  onProgress: OnProgress;
}

/** Fills in the optimiser's defaults and starts the backend. `rateFactor` scales the default learning rate. */
export async function prepareTraining<O extends RunOptions>(
  run: RunFolder,
  data: Dataset,
  options: O,
  onProgress: OnProgress,
  rateFactor = 1,
): Promise<RunContext & { settings: O }> {
  if (run.checkpoint && run.checkpoint.state.dataDigest !== data.digest) {
    throw new InputError(`The run in ${run.path} was trained on other data. Resume it with the same --data.`);
  }
  const defaults = OPTIMIZER_DEFAULTS[options.optimizer];
  const settings = {
    ...options,
    learningRate: options.learningRate ?? roundTo(rateFactor * defaults.learningRate, 6),
    weightDecay: options.weightDecay ?? defaults.weightDecay,
  };
  const { selectBackend } = await import('../backend/select.js');
  const backend = await selectBackend(options, onProgress);
  onProgress({ type: 'note', message: `Training backend: ${backend}` });
  return { run, data, settings, backend, onProgress };
}

export function epochsDone({ history }: RunState, phase: Epoch['phase']): number {
  return history.filter((epoch) => epoch.phase === phase).length;
}

/**
 * Saves `start`, and lends a trainer that begins there. `save` replaces the checkpoint with the trainer's
 * weights; a divergence leaves the last one in place.
 */
export async function withTrainer<T>(
  { run, settings }: RunContext,
  graph: Graph,
  start: Checkpoint,
  use: (trainer: Trainer, save: (state: RunState) => void) => Promise<T>,
): Promise<T> {
  const path = run.file('checkpoint');
  if (start !== run.checkpoint) writeCheckpoint(path, graph, start);
  const { Trainer } = await import('../train/trainer.js');
  const trainer = new Trainer(graph, start.learned, settings);
  try {
    return await use(trainer, (state) => writeCheckpoint(path, graph, { state, learned: trainer.save() }));
  } catch (error) {
    if (!(error instanceof DivergenceError)) throw error;
    throw new DivergenceError(
      `${error.message} The usual cause is a learning rate that is too high; it is ${settings.learningRate}. ` +
        `The last good checkpoint is ${path}. To go on from it, run the same command with ` +
        `--out ${run.path} --resume and a lower --learning-rate.`,
    );
  } finally {
    trainer.dispose();
  }
}

/** Trains a network for the epochs that it still lacks, with a checkpoint after each. */
export async function trainRemaining(
  { data, settings, onProgress }: RunContext,
  trainer: Trainer,
  start: RunState,
  save: (state: RunState) => void,
): Promise<RunState> {
  let state = start;
  const schedule = { phase: 'train', images: data.train, settings, epochs: settings.epochs } as const;
  for (let epoch = epochsDone(state, 'train'); epoch < settings.epochs; epoch++) {
    const result = await runEpoch(
      schedule,
      epoch,
      ({ batch, rate }) => ({ loss: trainer.step(batch, rate) }),
      onProgress,
    );
    save((state = { ...state, history: [...state.history, { phase: 'train', ...result }] }));
  }
  return state;
}
