/** The part of a run that trains. tfjs loads here, and only once it is needed. */
import { orderedBatches, usualAugmentation } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import { readArchitecture, type Architecture } from '../graph/architecture.js';
import { assign } from '../graph/derive.js';
import type { Graph } from '../graph/ir.js';
import type { WeightMasks } from '../graph/sparsity.js';
import { DEFAULT_BATCH_SIZE, type RunOptions } from '../options/run-options.js';
import type { Criteria } from '../quality/meter.js';
import { DivergenceError, InputError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { checkLoss, runEpoch, type Epoch, type Position, type Steps } from '../train/epochs.js';
import { largestBatch, roomOf } from '../train/memory.js';
import { OPTIMIZER_DEFAULTS, type TrainingSettings } from '../train/settings.js';
import { taskOf, type Task } from '../train/task.js';
import type { Learned, Trainer, TrainerParts } from '../train/trainer.js';
import { epochsDone, writeCheckpoint, type Checkpoint, type RunState } from './checkpoint.js';
import { checkWeightsFit, fixedOptions } from './resume.js';
import type { RunFolder } from './run-folder.js';

const NO_STEPS = { steps: 0, losses: 0, lossesAtPoint: 0, curve: [] };

/** What the stages of one run share. */
export interface RunContext {
  run: RunFolder;
  data: Dataset;
  task: Task;
  settings: RunOptions & TrainingSettings & { searchEpochs?: number };
  /** The network of a resumed run whose search is over. Its checkpoint is of that, and no longer of the supernet. */
  settled?: Architecture;
  /** The options that a resumed run cannot change. */
  fixed: RunState['options'];
  /** How its result is judged. The driver reads this before it begins. */
  criteria?: Criteria;
  /** The description of the backend in use. */
  backend: string;
  memoryBytes: number;
  onProgress: OnProgress;
}

/** Where it can, a default batch stays within what WebAssembly has, so that a run is the same on either tier. */
const USUAL_MEMORY = 2 ** 32;

/** Lowers the default to what the built-in backend has room for, and refuses a larger size that was asked for. */
function fittingBatchSize(
  { graph, data, task, isMixed, memoryBytes }: Omit<Job, 'run'> & { memoryBytes: number },
  { batchSize: wanted }: RunOptions,
  usual: number,
  onProgress: OnProgress,
): number {
  const fitting = (bytes: number): number => largestBatch(graph, bytes, { ...task, isMixed });
  const isUsual = !wanted && Number.isFinite(memoryBytes) && fitting(USUAL_MEMORY) >= 2;
  const bytes = isUsual ? Math.min(memoryBytes, USUAL_MEMORY) : memoryBytes;
  const largest = fitting(bytes);
  if (Math.min(wanted ?? usual, data.train.count) <= largest) return wanted ?? usual;
  if (largest < 0) {
    throw new InputError(
      `${roomOf(bytes)}, too little for the weights of ${graph.name} with their gradients and the optimiser's state. Use a smaller model, or train only its head with "train --freeze".`,
    );
  }
  const examples = graph.inputs[0].shape.length === 4 ? 'images' : 'examples';
  const room = `${bytes < memoryBytes ? 'A default batch gets 4 GB' : roomOf(bytes)}, in which ${graph.name}${isMixed ? ', with all its candidates at once,' : ''} trains on ${largest} of these ${examples} at a time`;
  if (largest < 2) throw new InputError(`${room}. Use smaller ${examples}.`);
  if (wanted) throw new InputError(`${room}. Lower --batch-size.`);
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
  /** Its checkpoint stays one of `graph` when the search is over. */
  keepsGraph?: boolean;
  /** False where the graph of a checkpoint is not known yet. */
  checksWeights?: boolean;
}

/** Starts the backend and fills in the remaining defaults. */
export async function prepareTraining<O extends RunOptions>(
  job: Job,
  options: O,
  onProgress: OnProgress,
): Promise<RunContext & { settings: O }> {
  const { run, data, task = taskOf(data), rateFactor = 1, usualBatch = DEFAULT_BATCH_SIZE } = job;
  const isSettled = run.checkpoint?.state.assignment && !job.keepsGraph;
  const settled = isSettled ? readArchitecture(run.file('architecture')) : undefined;
  const graph = settled?.graph ?? job.graph;
  if (run.checkpoint && run.checkpoint.state.dataDigest !== data.digest) {
    throw new InputError(`The run in ${run.path} was trained on other data. Resume it with the same --data.`);
  }
  if (run.checkpoint && job.checksWeights !== false)
    checkWeightsFit(run.file('checkpoint'), run.checkpoint, graph);
  const { selectBackend } = await import('../backend/select.js');
  const backend = await selectBackend(options, onProgress);
  const { memoryBytes } = (await import('../backend/engine.js')).engine().capabilities;
  const defaults = OPTIMIZER_DEFAULTS[options.optimizer];
  const batchSize = fittingBatchSize({ ...job, graph, memoryBytes }, options, usualBatch, onProgress);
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
  const fixed = fixedOptions(run.schema, { ...settings }, graph);
  return { run, data, task, settings, settled, fixed, backend, memoryBytes, onProgress };
}

/** A resumed run ends as it would have without the stop, so it keeps the estimate that it began with. */
function isSgsPooled({ saved, checkpoint }: RunFolder): boolean {
  return saved?.sgs === true && !checkpoint?.state.sgs;
}

export function saveCheckpoint(
  { run, settings, onProgress }: RunContext,
  graph: Graph,
  { state, learned }: Checkpoint,
): void {
  const sgs = settings.sgs && !isSgsPooled(run) ? 'by channel' : undefined;
  writeCheckpoint(run.file('checkpoint'), graph, { state: { ...state, sgs }, learned });
  onProgress({ type: 'checkpoint', out: run.path, message: `The run is saved in ${run.path}.` });
}

interface Trainee extends Pick<TrainerParts, 'groups'> {
  graph: Graph;
  masks?: WeightMasks;
  /** What else to try when it diverges. */
  advice?: string;
}

/** Lends a trainer that begins at `learned`. A divergence leaves the last checkpoint in place, and says how to go on from it. */
export async function withTrainer<T>(
  { run, task, settings }: RunContext,
  { graph, masks, groups, advice }: Trainee,
  learned: Learned,
  use: (trainer: Trainer) => T | Promise<T>,
): Promise<T> {
  const { Trainer } = await import('../train/trainer.js');
  const own = { ...settings, isSgsPooled: isSgsPooled(run) };
  const trainer = new Trainer(graph, learned, own, task, { sparsity: masks, groups });
  try {
    return await use(trainer);
  } catch (error) {
    if (!(error instanceof DivergenceError)) throw error;
    throw new DivergenceError(
      `${error.message} The usual cause is a learning rate that is too high; it is ${settings.learningRate}. ` +
        `The last good checkpoint is ${run.file('checkpoint')}. To go on from it, run the command without --force, with ` +
        `--out ${run.path} --resume and a lower --learning-rate.${advice ? ` ${advice}` : ''}`,
    );
  } finally {
    trainer.dispose();
  }
}

/** Replaces the checkpoint with the trainer's weights, unless they have diverged. */
export function saveTrainer(context: RunContext, trainer: Trainer, state: RunState): void {
  const [batch] = orderedBatches(context.data.train, context.settings.batchSize);
  // No step has yet seen what the last one did to the weights.
  checkLoss(
    trainer.score(batch, { assignment: assign(trainer.graph, () => 0) }).loss,
    state.position ? `after step ${state.position.steps} of an epoch` : 'at the end of an epoch',
  );
  saveCheckpoint(context, trainer.graph, { state, learned: trainer.save() });
}

/** Where a run stands when an epoch begins, or is taken up again. */
export interface EpochStart {
  epoch: number;
  from?: Position;
  /** Writes a checkpoint now. */
  save: () => void;
}

/** The steps of a training that decides nothing. */
export function plainSteps(trainer: Trainer): () => Steps {
  return () => ({ step: ({ batch, rate }) => ({ loss: trainer.step(batch, rate) }) });
}

/** For a phase that looks at each epoch's result before it is saved, and may end early. */
interface Watch {
  judged(state: RunState): Promise<RunState>;
  isOver(state: RunState): boolean;
}

/** Runs the epochs that a phase still lacks, with a checkpoint after each, when one is due, and when it is stopped. */
export async function runEpochs(
  context: RunContext,
  phase: Epoch['phase'],
  trainer: Trainer,
  start: RunState,
  stepsOf: (start: EpochStart) => Steps | Promise<Steps>,
  watch?: Watch,
): Promise<RunState> {
  const { data, settings, onProgress } = context;
  const { batchSize, checkpointEvery } = settings;
  const epochs = phase === 'search' ? settings.searchEpochs! : settings.epochs;
  let [state, savedAt] = [start, performance.now()];
  function save(position = state.position): void {
    saveTrainer(context, trainer, { ...state, position });
    savedAt = performance.now();
  }
  const isDue = (): boolean => performance.now() - savedAt >= 1000 * checkpointEvery;
  for (let epoch = epochsDone(state, phase); epoch < epochs && !watch?.isOver(state); epoch++) {
    const { position } = state;
    // At another batch size, the epoch begins again.
    const from =
      position && position.batchSize !== batchSize ? { ...position, ...NO_STEPS, batchSize } : position;
    const { step, schedule, record } = await stepsOf({ epoch, from, save });
    const usual = { phase, images: data.train, settings, epochs };
    const result = await runEpoch({ ...usual, ...schedule }, epoch, step, onProgress, { from, save, isDue });
    state = {
      ...state,
      position: undefined,
      history: [...state.history, { phase, ...result, ...record?.(result.curve) }],
    };
    if (watch) state = await watch.judged(state);
    save();
  }
  return state;
}
