/** Learns the choices and gates of one supernet by any strategy, whether that is a space or a trained model. */
import type { Architecture } from '../../graph/architecture.js';
import { channelsOf, widthsOf } from '../../graph/channels.js';
import { derive, deriveGraph, describeAssignment } from '../../graph/derive.js';
import { liveOps, type Graph, type Weights } from '../../graph/ir.js';
import { applyWeightMasks } from '../../graph/sparsity.js';
import { survivors } from '../../graph/survivors.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { RunPlan } from '../../run/method.js';
import type { Subject } from '../../run/tables.js';
import { profileTargets } from '../../run/targets.js';
import { withTrainer, type RunContext } from '../../run/training.js';
import { channelMagnitudes, randomLogits, weightMagnitudes } from '../../search/baselines.js';
import { withPriors } from '../../search/logits.js';
import { channelGating, sparseMasks, weightGating } from '../../search/gating.js';
import {
  beliefsOf,
  diagnose,
  initialSearchState,
  openGates,
  searchSteps,
  type Search,
  type SearchState,
} from '../../search/loop.js';
import { budgetPricing, sparsityPricing } from '../../search/pricing.js';
import { likeliest, settle, type Design } from '../../search/settle.js';
import { hasSearch, type Strategy } from '../../search/strategy.js';
import { Random } from '../../support/random.js';
import { estimateStatistics } from '../../train/evaluate.js';
import { originalOf } from '../../train/task.js';
import type { Learned } from '../../train/trainer.js';
import { supernetBudgets, type SupernetBudgets } from './budgets.js';

export interface Job {
  subject: Subject;
  /** The part of the subject that is left to decide. */
  graph: Graph;
  strategy: Strategy;
  targets: RunTarget[];
  /** The options that were taken before the search. */
  choices?: Record<string, string>;
  init: RunPlan['init'];
}

export type Settings = Search['settings'] &
  Parameters<typeof supernetBudgets>[2] & { sparsity?: number; repair?: boolean };

/** A branch that goes leaves a constant, which depends on its batch norms' statistics under the masks. */
async function weightsUnder(
  context: RunContext,
  graph: Graph,
  learned: Learned,
  { assignment, masks }: Pick<Design, 'assignment' | 'masks'>,
): Promise<Weights> {
  if (context.task.statistics === 'stored' || !masks?.some((kept) => kept.length === 0))
    return learned.weights;
  const { groups, count } = channelsOf(graph);
  const open = new Float32Array(count);
  masks.forEach((kept, group) => kept.forEach((gate) => (open[groups[group].offset + gate] = 1)));
  return withTrainer(context, { graph }, learned, async (trainer) => {
    const under = { assignment, masks: channelGating(graph).masksOf(open) };
    await estimateStatistics(trainer, context.data.train, context.settings, context.onProgress, under);
    return trainer.save().weights;
  });
}

/** Of the groups on the chosen paths. One whose branch is gone has none left. */
export function describeWidths(
  graph: Graph,
  { assignment, masks }: Pick<Design, 'assignment' | 'masks'>,
): Architecture['widths'] {
  if (!masks) return undefined;
  const channels = channelsOf(graph);
  const groupsOf = (values: Iterable<string>): Set<number> =>
    new Set([...values].flatMap((name) => channels.groupsOf(name)));
  const onPath = groupsOf(liveOps(graph, assignment).flatMap(({ outputs }) => outputs));
  const alive = groupsOf(survivors(graph, assignment, widthsOf(masks))!);
  return Object.fromEntries(
    channels.groups.flatMap(({ name, size, channelsPerGate }, group) => {
      const kept = alive.has(group) ? masks[group].length : 0;
      return onPath.has(group) ? [[name, { kept: kept * channelsPerGate, of: size * channelsPerGate }]] : [];
    }),
  );
}

export async function planSupernet(context: RunContext & { settings: Settings }, job: Job): Promise<RunPlan> {
  const { settings, onProgress } = context;
  await profileTargets(job.targets, job.subject, onProgress);
  return planGates(context, job, supernetBudgets(job, job.targets, settings, onProgress));
}

/** The same, once the targets have their tables. */
export function planGates(
  context: RunContext & { settings: Settings },
  job: Job,
  { targets, budgets, grid, binds }: SupernetBudgets,
): RunPlan {
  const { data, task, settings, onProgress } = context;
  const [{ graph, strategy, choices = {} }, { sparsity, seed }] = [job, settings];
  const lambda = settings.lambda ?? (sparsity || binds ? undefined : 0);
  const gating = sparsity ? weightGating(graph) : channelGating(graph);
  const isTrained = originalOf(task) !== undefined;
  const search: Search = {
    strategy,
    data,
    gating,
    cutsTrained: isTrained && !sparsity && graph.decisions.length === 0,
    pricing: sparsity ? sparsityPricing(gating.count, sparsity) : budgetPricing(graph, budgets, grid ?? []),
    settings: { ...settings, lambda },
  };

  function scoresOf({ gates }: SearchState, weights: Weights): Float32Array {
    if (gates) return gates.logits;
    const magnitudes = sparsity ? weightMagnitudes(gating, weights) : channelMagnitudes(graph, weights);
    return strategy.ranking!.scores(gating, magnitudes, new Random(seed, 'ranking'));
  }

  async function designOf(
    state: SearchState,
    weights: Weights,
  ): Promise<Pick<Design, 'assignment' | 'masks'>> {
    const beliefs = beliefsOf(strategy, state);
    if (settings.repair === false) return likeliest(graph, beliefs);
    const counts = graph.decisions.map(({ options }) => options.length);
    const logits = strategy.rule ? withPriors(graph, beliefs.choices) : randomLogits(counts, seed);
    const channels = grid && {
      grid,
      scores: scoresOf(state, weights),
      open: openGates(search, state)?.values,
    };
    const spend = lambda === undefined || (grid !== undefined && settings.lambda === undefined);
    return settle({ space: graph, budgets, logits, channels, spend }, onProgress);
  }

  return {
    context,
    targets,
    budgets,
    graph,
    init: () => ({ ...job.init(), search: initialSearchState(search, graph) }),
    steps: hasSearch(strategy, isTrained)
      ? (trainer, state, { epoch, from }) => searchSteps(search, trainer, state, epoch, from)
      : undefined,
    async settle(state, learned) {
      if (!strategy.ranking) diagnose(search, graph, state, onProgress);
      if (sparsity) {
        const masks = sparseMasks(gating, scoresOf(state, learned.weights), sparsity);
        const architecture = { choices, graph: deriveGraph(graph), masks };
        return { architecture, weights: applyWeightMasks(learned.weights, masks) };
      }
      const design = await designOf(state, learned.weights);
      const { assignment, masks } = design;
      const inherited = await weightsUnder(context, graph, learned, design);
      const folded = strategy.rule?.folded?.(state.strategy, graph, inherited, search.settings) ?? inherited;
      const model = derive(graph, folded, assignment, masks);
      const architecture = {
        choices: { ...choices, ...describeAssignment(graph, assignment) },
        widths: describeWidths(graph, design),
        graph: model.graph,
      };
      return { architecture, assignment, weights: model.weights };
    },
  };
}
