/** Learns weights and sizes together, settles the sizes, and lets the weights get used to them in the last epochs. */
import { stepsPerEpoch } from '../../data/batches.js';
import { countsOf, type Counts, type Measure, type Sizes } from '../../graph/extents.js';
import type { Graph, Shape } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import type { NetworkSizes, SizeFindings } from '../../report/result.js';
import type { RunPlan, SearchRequest } from '../../run/method.js';
import type { Budgeted } from '../../run/targets.js';
import { withTrainer, type RunContext } from '../../run/training.js';
import { INITIAL_CONTROLLER } from '../../search/controller.js';
import { stepSizes, type SizeCourse, type Sizing } from './step.js';
import type { SearchState } from '../../search/loop.js';
import { axesOf, blockName, WIDTHS } from '../../spaces/ccnn.js';
import { formatPercent, range, roundTo } from '../../support/numbers.js';
import type { Step, StepResult } from '../../train/epochs.js';
import { sizedWeights } from '../../train/kernel-network.js';
import { aimOf, costOf, settleSizes, type SizeBudgets, type SizeMeter } from './budgets.js';
import type { dnarchOptions } from './options.js';

/** The share of the epochs after which the sizes are settled. */
const LEARNING_SHARE = 0.75;

interface Job extends Budgeted<SizeMeter> {
  space: SizedSpace;
  graph: Graph;
  /** The kinds of size that are learned, and where their extents start. */
  measures: Measure[];
  start: Sizes;
}

function describeCost(budgets: SizeBudgets, loads: number[]): Pick<StepResult, 'detail' | 'cost'> {
  const costs = budgets.map((budget, index) => loads[index] * aimOf(budget));
  const load = Math.max(...costs.map((cost, index) => cost / budgets[index].amount));
  return {
    detail: `${formatPercent(load)} of the budget`,
    cost: {
      load: roundTo(load, 4),
      ...(budgets[0].cost.unit === 'ms' && { expectedMs: roundTo(costs[0], 4) }),
    },
  };
}

function networkSizes(counts: Counts, [, ...lengths]: Shape): NetworkSizes {
  const blocks = range(counts.depth).map((block) => ({
    kernel: axesOf(block, 'kernel', lengths.length).map((name) => counts[name]),
    resolution: axesOf(block, 'resolution', lengths.length).map(
      (name, axis) => counts[name] ?? lengths[axis],
    ),
    widths: WIDTHS.map((width) => counts[`${blockName(block)}/${width}`]),
  }));
  return { trunk: counts.trunk, blocks };
}

function findingsOf({ space, measures, budgets }: Job, { sizes, unrepaired = [] }: Sizing): SizeFindings {
  const counts = countsOf(space.extents, sizes);
  const { network } = space.member(counts);
  const input = network.inputs[0].shape.slice(1);
  return {
    learned: measures,
    ...networkSizes(counts, input),
    base: networkSizes(countsOf(space.extents, {}), input),
    costs: budgets.map(({ cost, profile, amount: budget, whole: base }, index) => {
      const value = cost.exact(network);
      return {
        unit: cost.unit,
        ...(profile && { profile }),
        budget,
        base,
        unrepaired: unrepaired[index] ?? value,
        value,
      };
    }),
  };
}

export async function planSizes(
  context: RunContext & { settings: SearchRequest<typeof dnarchOptions>['options'] },
  job: Job,
): Promise<RunPlan> {
  const { data, settings, onProgress } = context;
  const [{ space, graph, start, targets, budgets }, { lambda, sizeLearningRate: rate }] = [job, settings];
  const learningEpochs = Math.floor(LEARNING_SHARE * settings.searchEpochs);
  const learningSteps = learningEpochs * stepsPerEpoch(data.train, settings.batchSize);
  const warmup = Math.floor(settings.warmup * learningSteps);
  const cost = budgets.length > 0 ? costOf(space, budgets) : undefined;
  const course: SizeCourse = { cost, extents: space.extents, steps: learningSteps - warmup, lambda, rate };
  const sizingOf = (state: SearchState): Sizing => state.strategy as Sizing;

  async function settleOnce(state: SearchState): Promise<void> {
    const sizing = sizingOf(state);
    if (sizing.unrepaired) return;
    const plainest = costOf(space, budgets).plainest(sizing.sizes);
    const { network } = space.member(countsOf(space.extents, plainest));
    const sizes =
      settings.repair === false || !cost
        ? plainest
        : await settleSizes({ space, budgets, start, spend: lambda !== 0 }, sizing.sizes, onProgress);
    state.strategy = { ...sizing, sizes, unrepaired: budgets.map((budget) => budget.cost.exact(network)) };
  }

  const { sizedMember } = await import('../../train/sized.js');
  function memberOf(state: SearchState): ReturnType<typeof sizedMember> {
    const { sizes, scalings } = sizingOf(state);
    return sizedMember(space, sizes, { scalings: settings.sgs ? scalings : undefined });
  }

  return {
    context,
    targets,
    budgets,
    graph,
    init() {
      const strategy: Sizing = { sizes: start, moments: {}, scalings: {}, widthStep: settings.widthStep };
      return {
        weights: sizedWeights(space, settings.seed),
        search: { strategy, controller: INITIAL_CONTROLLER },
      };
    },
    async steps(trainer, state, { epoch, save }) {
      const isDue = epoch >= learningEpochs && !sizingOf(state).unrepaired;
      if (isDue) await settleOnce(state);
      let member = (trainer.member = memberOf(state));
      if (isDue) save();
      function step({ batch, rate, index }: Step): StepResult {
        const gradients = trainer.differentiate(batch, { assignment: {} }, { rate });
        const [{ loss }, bySize, sizing] = [gradients, member.bySize(gradients), sizingOf(state)];
        // The epoch reports a loss that has diverged. Its gradients must not reach the sizes first.
        if (!sizing.unrepaired && index >= warmup && Object.values(bySize).every(Number.isFinite)) {
          const next = stepSizes({ sizing, controller: state.controller }, bySize, index - warmup, course);
          [state.strategy, state.controller] = [next.sizing, next.controller];
          member = trainer.member = memberOf(state);
        }
        return { loss, ...(cost && describeCost(budgets, cost.loads(sizingOf(state).sizes))) };
      }
      return { step, record: (curve) => ({ expectedMs: curve.at(-1)?.expectedMs }) };
    },
    async settle(state, learned) {
      await settleOnce(state);
      const member = memberOf(state);
      const weights = await withTrainer(context, { graph }, learned, (trainer) => trainer.weightsOf(member));
      return { architecture: { choices: {}, graph: member.graph }, weights };
    },
    findings: (state) => ({ dnarch: findingsOf(job, sizingOf(state)) }),
  };
}
