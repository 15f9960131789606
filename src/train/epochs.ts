/** The loop under both the search and the final training. */
import { setImmediate } from 'node:timers/promises';
import { z } from 'zod';
import { shuffledBatches, stepsPerEpoch, type Batch } from '../data/batches.js';
import type { Images } from '../data/dataset.js';
import { isAborted, throwIfAborted } from '../support/call.js';
import { DivergenceError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { rateAt, type TrainingSettings } from './settings.js';

const STAGES = { search: 'Searching', train: 'Training' };

export interface Schedule {
  phase: keyof typeof STAGES;
  images: Images;
  settings: TrainingSettings;
  epochs: number;
  /** How long the first `steps` steps take, in any unit, where they differ. */
  work?: (steps: number) => number;
}

export interface Step {
  batch: Batch;
  rate: number;
  /** Counted over all epochs. */
  index: number;
  random: Random;
}

/** Guessing has a cross-entropy of ln(classes). Weights that give this much are finite, but past saving. */
const EXPLODED_LOSS = 1e4;

export function checkLoss(loss: number, when: string): void {
  if (loss < EXPLODED_LOSS) return;
  const value = Number.isFinite(loss) ? `${loss.toExponential(1)}, on its way to NaN,` : loss;
  throw new DivergenceError(`The loss became ${value} ${when}.`);
}

/**
 * Up to ten points through an epoch: the mean loss since the point before, and in a search the expected cost as a
 * share of the tightest budget, and the expected time.
 */
export const curveSchema = z.array(
  z.strictObject({ loss: z.number(), load: z.number().optional(), expectedMs: z.number().optional() }),
);
export type Curve = z.infer<typeof curveSchema>;

/** What the history keeps of an epoch. */
export const epochSchema = z.strictObject({
  phase: z.enum(['search', 'train']),
  /** The mean loss of the epoch's training batches. */
  loss: z.number(),
  images: z.int().nonnegative(),
  /** At the end of an epoch that follows a refit: the same loss on validation examples. */
  heldOutLoss: z.number().optional(),
  /** At the end of an epoch of the search. */
  expectedMs: z.number().optional(),
  lambda: z.number().optional(),
  curve: curveSchema.optional(),
  /** At the end of an epoch of the search: by choice, the probability of each option. */
  probabilities: z.record(z.string(), z.record(z.string(), z.number())).optional(),
  /** The same for gates: by channel group or weight, the share that is expected to stay. */
  openShares: z.record(z.string(), z.number()).optional(),
  /** Of both, from 0 for certain decisions to 1 for guesses. */
  entropy: z.strictObject({ choices: z.number().optional(), gates: z.number().optional() }).optional(),
});
export type Epoch = z.infer<typeof epochSchema>;

/** How far an epoch has come. With the weights and the optimiser, it is all that is needed to go on exactly. */
export const positionSchema = z.strictObject({
  /** Steps mean nothing at another batch size. */
  batchSize: z.int().positive(),
  steps: z.int().nonnegative(),
  images: z.int().nonnegative(),
  /** The state of the generator that the steps draw from. */
  random: z.array(z.int()).length(4),
  /** The sum of the steps' losses, and what it was at the last point of the curve. */
  losses: z.number(),
  lossesAtPoint: z.number(),
  curve: curveSchema,
});
export type Position = z.infer<typeof positionSchema>;

/** For an epoch that can be stopped and taken up again between any two steps. */
export interface Pausing {
  from?: Position;
  save(position: Position): void;
  isDue(): boolean;
}

export interface StepResult {
  loss: number;
  detail?: string;
  /** Beside those of its batch. */
  otherImages?: number;
  cost?: Omit<Curve[number], 'loss'>;
}

/** How one epoch goes: its steps, where its schedule is not the usual one, and what it adds to the history. */
export interface Steps {
  step: (step: Step) => StepResult;
  schedule?: Partial<Pick<Schedule, 'images' | 'settings' | 'work'>>;
  record?: (curve: Curve) => Partial<Epoch>;
}

const CURVE_POINTS = 10;

/** The step that ends a point of the curve is the last of its tenth of the epoch. */
function addPoint(position: Position, steps: number, cost: StepResult['cost']): void {
  const points = Math.min(CURVE_POINTS, steps);
  const endOf = (point: number): number => Math.round((point * steps) / points);
  const { length } = position.curve;
  if (position.steps !== endOf(length + 1)) return;
  const loss = (position.losses - position.lossesAtPoint) / (position.steps - endOf(length));
  position.curve.push({ loss: roundTo(loss, 4), ...cost });
  position.lossesAtPoint = position.losses;
}

/** Runs one epoch. All its randomness comes from the seed and its number, so a resumed run repeats it exactly. */
export async function runEpoch(
  { phase, images, settings, epochs, work = (steps) => steps }: Schedule,
  epoch: number,
  step: (step: Step) => StepResult,
  onProgress: OnProgress,
  pausing?: Pausing,
): Promise<{ loss: number; images: number; curve: Curve }> {
  const { seed, batchSize } = settings;
  const stage = STAGES[phase];
  const steps = stepsPerEpoch(images, batchSize);
  const total = steps * epochs;
  const random = new Random(seed, phase, 'steps', epoch);
  const position: Position = structuredClone(pausing?.from) ?? {
    batchSize,
    steps: 0,
    images: 0,
    random: random.state,
    losses: 0,
    lossesAtPoint: 0,
    curve: [],
  };
  random.state = position.random;
  const batches = shuffledBatches(
    images,
    settings,
    new Random(seed, phase, 'batches', epoch),
    position.steps,
  );
  const save = (): void => pausing?.save({ ...position, random: random.state });
  onProgress({ type: 'progress', stage, done: work(epoch * steps + position.steps), total: work(total) });
  while (position.steps < steps) {
    const index = epoch * steps + position.steps;
    const batch = batches.next().value;
    const rate = rateAt(settings, index, total);
    const { loss, detail, otherImages = 0, cost } = step({ batch, rate, index, random });
    checkLoss(loss, `at step ${++position.steps} of epoch ${epoch + 1}`);
    position.losses += loss;
    position.images += batch.labels.length + otherImages;
    addPoint(position, steps, cost);
    const parts = [
      `epoch ${epoch + 1}/${epochs}`,
      `loss ${(position.losses / position.steps).toFixed(3)}`,
      detail,
    ];
    try {
      onProgress({
        type: 'progress',
        stage,
        done: work(index + 1),
        total: work(total),
        detail: parts.filter(Boolean).join(', '),
      });
      // A step blocks the thread. This lets timers, signals and the caller's other work through.
      await setImmediate();
      throwIfAborted();
    } catch (error) {
      if (isAborted()) save();
      throw error;
    }
    if (position.steps < steps && pausing?.isDue()) save();
  }
  return { loss: position.losses / steps, images: position.images, curve: position.curve };
}
