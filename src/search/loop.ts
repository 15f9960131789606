import { z } from 'zod';
import { shuffledBatches, stepsPerEpoch } from '../data/batches.js';
import type { Dataset } from '../data/dataset.js';
import type { PathMode } from '../estimators/binary-gates.js';
import type { SpaceCosts } from '../latency/predict.js';
import { formatMs } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { Random } from '../support/random.js';
import { runEpoch } from '../train/epochs.js';
import type { TrainingSettings } from '../train/settings.js';
import { AIM } from './budget.js';
import { controllerSchema, steer } from './controller.js';
import { expectedLatency } from './cost.js';
import type { StepContext, Strategy } from './strategy.js';

export interface Search {
  strategy: Strategy;
  data: Pick<Dataset, 'train' | 'validation'>;
  costs: SpaceCosts;
  budgetMs: number;
  settings: TrainingSettings & {
    searchEpochs: number;
    /** The share of the steps in which only the weights learn. */
    warmup: number;
    archLearningRate: number;
    paths: PathMode;
    /** Replaces the controller. */
    lambda?: number;
  };
}

export const searchStateSchema = z.strictObject({ strategy: z.unknown(), controller: controllerSchema });
export type SearchState = z.infer<typeof searchStateSchema>;

export interface SearchEpoch {
  state: SearchState;
  loss: number;
  images: number;
  expectedMs: number;
}

/** One epoch of any strategy: the warm-up, the two streams of batches, and the steering of λ. */
export async function searchEpoch(
  { strategy, data, costs, budgetMs, settings }: Search,
  supernet: StepContext['supernet'],
  start: SearchState,
  epoch: number,
  onProgress: OnProgress,
): Promise<SearchEpoch> {
  const { searchEpochs: epochs, batchSize, seed, paths } = settings;
  const steps = epochs * stepsPerEpoch(data.train, batchSize);
  const warmupSteps = Math.floor(settings.warmup * steps);
  const expectedMs = (state: unknown): number => expectedLatency(costs, strategy.logits(state)).latencyMs;
  const course = {
    startMs: expectedMs(strategy.init(supernet.graph)),
    aimMs: (budgetMs * (AIM.low + AIM.high)) / 2,
    steps: steps - warmupSteps,
  };
  const validation = shuffledBatches(
    data.validation,
    { batchSize, augment: 'none' },
    new Random(seed, 'validation', epoch),
  );
  let { strategy: state, controller } = start;
  let validationImages = 0;

  function architectureStep(step: number): StepContext['architecture'] {
    const { lambda } = settings;
    controller =
      lambda === undefined ? steer(controller, expectedMs(state), step, course) : { ...controller, lambda };
    const batch = validation.next().value;
    validationImages += batch.labels.length;
    return { batch, rate: settings.archLearningRate, costs, lossPerMs: controller.lambda / budgetMs, paths };
  }

  const { loss, images } = await runEpoch(
    { phase: 'search', images: data.train, settings, epochs },
    epoch,
    ({ index, ...step }) => {
      const architecture = index < warmupSteps ? undefined : architectureStep(index - warmupSteps);
      const result = strategy.step(state, { ...step, supernet, architecture });
      state = result.state;
      const latencyMs = expectedMs(state);
      // Logits that turned NaN are a diverged loss too.
      const loss = Number.isFinite(latencyMs) ? result.loss : NaN;
      return { loss, detail: architecture ? `expected ${formatMs(latencyMs)}` : 'warm-up' };
    },
    // A step with an architecture update takes about twice as long, which the ETA has to know.
    (event) => {
      const work = (done: number): number => done + Math.max(0, done - warmupSteps);
      onProgress(
        event.type === 'progress' ? { ...event, done: work(event.done), total: work(event.total) } : event,
      );
    },
  );
  return {
    state: { strategy: state, controller },
    loss,
    images: images + validationImages,
    expectedMs: expectedMs(state),
  };
}
