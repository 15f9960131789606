/** Learns weights and sizes together, settles the sizes, and lets the weights get used to them in the last epochs. */
import { stepsPerEpoch } from '../../data/batches.js';
import { countsOf, type Sizes } from '../../graph/extents.js';
import type { Graph, Model } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import { INITIAL_CONTROLLER } from '../../search/controller.js';
import { sizingSchema, stepSizes, type Course, type Sizing } from '../../search/dnarch.js';
import { formatPercent, roundTo } from '../../support/numbers.js';
import { runEpoch, type Step, type StepResult } from '../../train/epochs.js';
import { sizedWeights } from '../../train/kernel-network.js';
import { epochsDone, type Checkpoint, type RunState } from '../../run/checkpoint.js';
import type { SearchRequest } from '../../commands/search-options.js';
import { initialState, pausingAt, withTrainer, type RunContext } from '../../run/training.js';
import { costOf, targetOf, type SizeLimit } from './limits.js';
import { settleSizes } from './settle.js';

/** The share of the epochs after which the sizes are settled. */
const LEARNING_SHARE = 0.75;

interface Lesson {
  space: SizedSpace;
  supernet: Graph;
  /** Where the learned extents start. */
  sizes: Sizes;
  limits: SizeLimit[];
  settings: SearchRequest['options'];
}

function firstCheckpoint(context: RunContext, { space, sizes, settings }: Lesson): Checkpoint {
  const strategy: Sizing = { sizes, moments: {}, scalings: {}, widthStep: settings.widthStep };
  return {
    state: { ...initialState(context), search: { strategy, controller: INITIAL_CONTROLLER } },
    learned: { weights: sizedWeights(space, settings.seed), optimizer: new Map() },
  };
}

async function settled(
  { space, limits, settings, sizes: start }: Lesson,
  sizing: Sizing,
  { onProgress }: RunContext,
): Promise<Sizing> {
  const { repair, lambda } = settings;
  const plainest = costOf(space, limits).plainest(sizing.sizes);
  const { network } = space.member(countsOf(space.extents, plainest));
  const isKept = repair === false || limits.length === 0;
  return {
    ...sizing,
    sizes: isKept
      ? plainest
      : await settleSizes({ space, limits, start, spend: lambda !== 0 }, sizing.sizes, onProgress),
    unrepaired: limits.map((limit) => limit.of(network)),
  };
}

function describeCost(limits: SizeLimit[], loads: number[]): Pick<StepResult, 'detail' | 'cost'> {
  const costs = limits.map((limit, index) => loads[index] * targetOf(limit));
  const load = Math.max(...costs.map((cost, index) => cost / limits[index].budget));
  return {
    detail: `${formatPercent(load)} of the budget`,
    cost: { load: roundTo(load, 4), ...(limits[0].unit === 'ms' && { expectedMs: roundTo(costs[0], 4) }) },
  };
}

export async function learnSizes(
  context: RunContext,
  lesson: Lesson,
): Promise<{ model: Model; state: RunState }> {
  const { space, supernet, limits, settings } = lesson;
  const { run, data, onProgress } = context;
  const start = run.checkpoint ?? firstCheckpoint(context, lesson);
  let { controller } = start.state.search!;
  let sizing = sizingSchema.parse(start.state.search!.strategy);

  const schedule = {
    phase: 'search',
    images: data.train,
    settings: context.settings,
    epochs: settings.searchEpochs,
  } as const;
  const learningEpochs = Math.floor(LEARNING_SHARE * schedule.epochs);
  const learningSteps = learningEpochs * stepsPerEpoch(data.train, context.settings.batchSize);
  const warmup = Math.floor(settings.warmup * learningSteps);
  const cost = limits.length > 0 ? costOf(space, limits) : undefined;
  const { lambda, sizeLearningRate: rate } = settings;
  const course: Course = { cost, extents: space.extents, steps: learningSteps - warmup, lambda, rate };

  const { sizedMember } = await import('../../train/sized.js');
  return withTrainer(context, { graph: supernet }, start, async (trainer, save) => {
    const scalings = context.settings.sgs ? sizing.scalings : undefined;
    let member = (trainer.member = sizedMember(space, sizing.sizes, { scalings }));
    const resize = (): unknown => (member = trainer.member = sizedMember(space, sizing.sizes, { scalings }));
    let { state } = start;
    const now = (): RunState => ({ ...state, search: { strategy: sizing, controller } });
    function step({ batch, rate, index }: Step): StepResult {
      const gradients = trainer.differentiate(batch, { assignment: {} }, { rate });
      const [{ loss }, bySize] = [gradients, member.bySize(gradients)];
      // The epoch reports a loss that has diverged. Its gradients must not reach the sizes first.
      if (!sizing.unrepaired && index >= warmup && Object.values(bySize).every(Number.isFinite)) {
        ({ sizing, controller } = stepSizes({ sizing, controller }, bySize, index - warmup, course));
        resize();
      }
      return { loss, ...(cost && describeCost(limits, cost.loads(sizing.sizes))) };
    }
    async function settleIfDue(): Promise<void> {
      if (sizing.unrepaired || epochsDone(state, 'search') < learningEpochs) return;
      sizing = await settled(lesson, sizing, context);
      resize();
      save(now());
    }
    await settleIfDue();
    for (let epoch = epochsDone(state, 'search'); epoch < schedule.epochs; epoch++) {
      const result = await runEpoch(schedule, epoch, step, onProgress, {
        ...pausingAt(context, state),
        save: (position) => save({ ...now(), position }),
      });
      const entry = { phase: 'search' as const, ...result, expectedMs: result.curve.at(-1)?.expectedMs };
      state = { ...state, position: undefined, history: [...state.history, entry] };
      save(now());
      await settleIfDue();
    }
    return { model: { graph: member.graph, weights: trainer.weightsOf(member) }, state: now() };
  });
}
