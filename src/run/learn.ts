/** The middle of `search` and `prune`: learn the decisions, and settle on one network within the budgets. */
import type { Architecture } from '../graph/architecture.js';
import { channelsOf, widthsOf } from '../graph/channels.js';
import { assign, derive, deriveGraph, describeAssignment } from '../graph/derive.js';
import { liveOps, type Graph, type Weights } from '../graph/ir.js';
import { applyWeightMasks } from '../graph/sparsity.js';
import { survivors } from '../graph/survivors.js';
import { channelMagnitudes, weightMagnitudes } from '../search/baselines.js';
import type { Beliefs } from '../search/beliefs.js';
import { randomLogits } from '../search/fixed-paths.js';
import { channelGating, sparseMasks, weightGating } from '../search/gating.js';
import { beliefsOf, initialSearchState, openGates, searchEpoch, type Search } from '../search/loop.js';
import { limitPricing, sparsityPricing } from '../search/pricing.js';
import { settle, type Design, type Settlement } from '../search/settle.js';
import type { Strategy } from '../search/strategy.js';
import { argMax, range } from '../support/numbers.js';
import { Random } from '../support/random.js';
import { estimateStatistics } from '../train/evaluate.js';
import type { Trainer } from '../train/trainer.js';
import { epochsDone, type Checkpoint, type RunState } from './checkpoint.js';
import { diagnose, recordOf } from './diagnosis.js';
import type { Limits } from './limits.js';
import { pausingAt, saveCheckpoint, withTrainer, type RunContext } from './training.js';

export interface Lesson extends Limits {
  strategy: Strategy;
  graph: Graph;
  /** For a new run. */
  start(): { state: RunState; weights: Weights };
  /** The options that were taken before the search. */
  choices: Record<string, string>;
  settings: Search['settings'] & { sparsity?: number; repair?: boolean };
}

/** Whether a strategy trains before it decides. `isTrained` tells that the weights are trained already. */
export function hasSearch({ ranking }: Strategy, isTrained: boolean): boolean {
  return !ranking || (ranking.needsTraining === true && !isTrained);
}

/** The most probable option of each choice and the gates that are more likely open, whatever they cost. */
export function likeliest(graph: Graph, { choices, gates }: Beliefs): Pick<Design, 'assignment' | 'masks'> {
  const assignment = assign(graph, (decision) => argMax(choices[decision]));
  if (!gates) return { assignment };
  const open = channelGating(graph).connected!(gates.map(Math.sign), gates, assignment);
  const masks = channelsOf(graph).groups.map(({ offset, size }) =>
    range(size).filter((gate) => open[offset + gate] > 0),
  );
  return { assignment, masks };
}

/** Trains the supernet for the epochs that it still lacks, with a checkpoint after each. */
export function searchRemaining(
  context: RunContext,
  search: Search,
  supernet: { graph: Graph },
  start: Checkpoint,
): Promise<Checkpoint> {
  const { graph } = supernet;
  return withTrainer(context, supernet, start, async (trainer, save) => {
    let { state } = start;
    for (let epoch = epochsDone(state, 'search'); epoch < search.settings.searchEpochs; epoch++) {
      const { state: learned, ...result } = await searchEpoch(
        search,
        trainer,
        state.search!,
        epoch,
        context.onProgress,
        {
          ...pausingAt(context, state),
          save: (position, learned) => save({ ...state, position, search: learned }),
        },
      );
      const entry = { phase: 'search' as const, ...result, ...recordOf(search, graph, learned) };
      save((state = { ...state, position: undefined, search: learned, history: [...state.history, entry] }));
    }
    return { state, learned: trainer.save() };
  });
}

/** A branch that goes leaves a constant, which depends on its batch norms' statistics under the masks. */
async function weightsUnder(
  context: RunContext,
  graph: Graph,
  start: Checkpoint,
  { assignment, masks }: Pick<Design, 'assignment' | 'masks'>,
): Promise<Weights> {
  if (context.task.statistics === 'stored' || !masks?.some((kept) => kept.length === 0))
    return start.learned.weights;
  const { groups, count } = channelsOf(graph);
  const open = new Float32Array(count);
  masks.forEach((kept, group) => kept.forEach((gate) => (open[groups[group].offset + gate] = 1)));
  return withTrainer(context, { graph }, start, async (trainer) => {
    const under = { assignment, masks: channelGating(graph).masksOf(open) };
    await estimateStatistics(trainer, context.data.train, context.settings, context.onProgress, under);
    return trainer.save().weights;
  });
}

/** Of the groups on the chosen paths. One whose branch is gone has none left. */
function describeWidths(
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

export async function learn(
  context: RunContext,
  lesson: Lesson,
): Promise<{ architecture: Architecture; checkpoint: Checkpoint }> {
  const { strategy, graph, limits, grid, choices } = lesson;
  const { sparsity, seed } = lesson.settings;
  const lambda = lesson.settings.lambda ?? (sparsity || lesson.binds ? undefined : 0);
  const gating = sparsity ? weightGating(graph) : channelGating(graph);
  const search: Search = {
    strategy,
    data: context.data,
    gating,
    cutsTrained: context.task.teacher !== undefined && !sparsity,
    pricing: sparsity ? sparsityPricing(gating.count, sparsity) : limitPricing(graph, limits, grid ?? []),
    settings: { ...lesson.settings, lambda },
  };
  let checkpoint = context.run.checkpoint;
  if (!checkpoint) {
    const { state, weights } = lesson.start();
    checkpoint = {
      state: { ...state, search: initialSearchState(search, graph) },
      learned: { weights, optimizer: new Map() },
    };
  }
  if (hasSearch(strategy, context.task.teacher !== undefined))
    checkpoint = await searchRemaining(context, search, { graph }, checkpoint);
  // Without one, a run that is stopped while it settles could not be resumed.
  else if (!context.run.checkpoint) saveCheckpoint(context, graph, checkpoint);

  const { weights } = checkpoint.learned;
  const learned = checkpoint.state.search!;
  const { gates, ...rest } = learned;
  if (!strategy.ranking) diagnose(search, graph, learned, context.onProgress);
  const folded = (given: Weights): Weights =>
    strategy.rule?.folded?.(rest.strategy, graph, given, search.settings) ?? given;
  const scores = (): Float32Array =>
    gates?.logits ??
    strategy.ranking!.scores(
      gating,
      sparsity ? weightMagnitudes(gating, weights) : channelMagnitudes(graph, weights),
      new Random(seed, 'ranking'),
    );
  const settled = (assignment: Design['assignment'], kept: Weights): Checkpoint => ({
    state: { ...checkpoint.state, position: undefined, search: rest, assignment },
    learned: { weights: kept, optimizer: new Map() },
  });
  if (sparsity) {
    const masks = sparseMasks(gating, scores(), sparsity);
    return {
      architecture: { choices, graph: deriveGraph(graph), masks },
      checkpoint: settled({}, applyWeightMasks(weights, masks)),
    };
  }

  const beliefs = beliefsOf(strategy, learned);
  const settlement = (): Settlement => ({
    space: graph,
    limits,
    logits: strategy.rule
      ? beliefs.choices
      : randomLogits(
          graph.decisions.map(({ options }) => options.length),
          seed,
        ),
    channels: grid && { grid, scores: scores(), open: openGates(search, learned)?.values },
    spend: lambda === undefined || (grid !== undefined && lesson.settings.lambda === undefined),
  });
  const design =
    lesson.settings.repair === false
      ? likeliest(graph, beliefs)
      : await settle(settlement(), context.onProgress);
  const { assignment, masks } = design;
  const inherited = folded(await weightsUnder(context, graph, checkpoint, design));
  const model = derive(graph, inherited, assignment, masks);
  return {
    architecture: {
      choices: { ...choices, ...describeAssignment(graph, assignment) },
      widths: describeWidths(graph, design),
      graph: model.graph,
    },
    checkpoint: settled(assignment, model.weights),
  };
}
