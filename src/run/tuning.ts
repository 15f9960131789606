/** The fine-tuning of a network that is good from the start: it keeps whichever weights do best on held-out examples. */
import { orderedBatches } from '../data/batches.js';
import { subset } from '../data/dataset.js';
import type { Architecture } from '../graph/architecture.js';
import { argMax, range, roundTo } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { reported } from '../train/evaluate.js';
import type { Trainer } from '../train/trainer.js';
import { epochsDone, type Checkpoint, type RunState } from './checkpoint.js';
import { plainSteps, runEpochs, saveCheckpoint, withTrainer, type RunContext } from './training.js';

const MOST_EXAMPLES = 512;
/** The rate is high at first, and the gains come as it falls. So it waits for this share of the epochs, and a few at least. */
const PATIENCE = { share: 1 / 3, least: 3 };

export async function heldOutLoss(
  { data, settings, onProgress }: RunContext,
  trainer: Trainer,
): Promise<number> {
  const order = new Random('held-out loss').shuffled(range(data.validation.count));
  const images = subset(data.validation, order.slice(0, MOST_EXAMPLES));
  const [batches, count] = [
    orderedBatches(images, settings.batchSize),
    Math.ceil(images.count / settings.batchSize),
  ];
  let total = 0;
  for await (const batch of reported(batches, count, 'Validating', onProgress))
    total += batch.labels.length * trainer.score(batch, { assignment: {} }).loss;
  return roundTo(total / images.count, 6);
}

function hasStalled({ history, refit }: RunState, epochs: number): boolean {
  const losses = history.flatMap(({ heldOutLoss }) => heldOutLoss ?? []);
  const waited = losses.length - 1 - argMax(losses.map((loss) => -loss));
  return refit?.mayStopWithin === epochs && waited >= Math.max(PATIENCE.least, PATIENCE.share * epochs);
}

/** Runs the epochs that are left, unless their number is the default and they have stopped helping. */
export async function tune(
  context: RunContext,
  architecture: Architecture,
  start: Checkpoint,
): Promise<Checkpoint> {
  const { run, settings, onProgress } = context;
  if (epochsDone(start.state, 'train') >= settings.epochs && !start.state.best?.weights) return start;
  const { state, learned } = await withTrainer(context, architecture, start.learned, async (trainer) => {
    const first = start.state.best ?? { epoch: 0, loss: await heldOutLoss(context, trainer) };
    async function judged(now: RunState): Promise<RunState> {
      const [loss, epoch] = [await heldOutLoss(context, trainer), epochsDone(now, 'train')];
      return {
        ...now,
        history: now.history.with(-1, { ...now.history.at(-1)!, heldOutLoss: loss }),
        best: loss < now.best!.loss ? { epoch, loss, weights: trainer.weightsOf(trainer.member) } : now.best,
      };
    }
    const begun = { ...start.state, best: { weights: start.learned.weights, ...first } };
    const isOver = (now: RunState): boolean => hasStalled(now, settings.epochs);
    const end = await runEpochs(context, 'train', trainer, begun, plainSteps(trainer), { judged, isOver });
    return { state: end, learned: trainer.save() };
  });
  const [{ weights, ...best }, done] = [state.best!, epochsDone(state, 'train')];
  const checkpoint = {
    state: { ...state, best },
    learned: { ...learned, weights: weights! },
  };
  saveCheckpoint(context, architecture.graph, checkpoint);
  if (done < settings.epochs) run.saveOptions({ ...settings, epochs: done });
  if (best.epoch < done) {
    const kept =
      best.epoch > 0
        ? `those of epoch ${best.epoch}`
        : 'those that it began with; a lower --learning-rate may do better';
    onProgress({
      type: 'note',
      message: `After ${done} epochs of fine-tuning, the best weights on held-out examples are ${kept}.`,
    });
  }
  return checkpoint;
}
