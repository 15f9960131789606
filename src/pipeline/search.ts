import { z } from 'zod';
import { PATH_MODES } from '../estimators/binary-gates.js';
import { channelsOf } from '../graph/channels.js';
import { deriveGraph, describeAssignment } from '../graph/derive.js';
import type { Graph } from '../graph/ir.js';
import { formatShape } from '../graph/ops.js';
import { allowed } from '../graph/survivors.js';
import { checkSeams } from '../latency/seams.js';
import { widthSurvey } from '../latency/surveys.js';
import { countedCost, extremeMember } from '../search/cost.js';
import { supernetWeights } from '../search/initialise.js';
import { STRATEGY_NAMES, type StrategyName } from '../search/registry.js';
import { DECISIONS } from '../search/strategy.js';
import type { Problem } from '../spaces/blocks.js';
import { loadSpace, spaceFlag } from '../spaces/load.js';
import { buildSpace, plainMember, widestSpace, type Space } from '../spaces/registry.js';
import { range } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import type { RunResult } from './deliver.js';
import { budgetsOf, fit, graphOfRun } from './fit.js';
import { wishesOf } from './goals.js';
import { hasSearch } from './learn.js';
import { oneOf, space, SPACES, whole, type Hooks } from './options.js';
import { pair } from './pairing.js';
import { dataFor, problemOfData } from './problem.js';
import { checkSameSpace } from './resume.js';
import { RunFolder } from './run-folder.js';
import { budget, fraction, learningOptions, positive, runOptions } from './run-options.js';
import { initialState, prepareTraining } from './training.js';

const DEFAULT_EPOCHS = 10;

export const searchOptions = z.strictObject({
  space: space.default('mbconv').describe(`Search space: ${SPACES}`),
  budget: budget
    .optional()
    .describe(
      "0.8ms, 800us, 60% of the space's slowest architecture, 3Mmacs or 50kparams; repeatable [default: 50%]",
    ),
  strategy: oneOf(STRATEGY_NAMES)
    .optional()
    .describe('How the architecture is learned [default: proxyless, or figs in a space without choices]'),
  decisions: oneOf(DECISIONS)
    .optional()
    .describe("What the strategy decides; the rest stays at its largest [default: the strategy's own]"),
  searchEpochs: whole(1).default(5).describe('Epochs of the search, warm-up included'),
  warmup: fraction.default(0.4).describe('Share of the search in which only the weights learn'),
  paths: oneOf(PATH_MODES)
    .default('two')
    .describe('Paths of each choice in an architecture step of proxyless'),
  archLearningRate: positive.default(0.05).describe("Adam's learning rate for the choices"),
  ...learningOptions,
  ...runOptions.shape,
  epochs: whole(0)
    .optional()
    .describe(
      `Epochs of the final training [default: ${DEFAULT_EPOCHS}, and those of the search if there is none]`,
    ),
});

export type SearchOptions = z.input<typeof searchOptions>;

/** The network that a strategy for channels starts from: the largest, or for `uniform` the plainest, widened. */
function heldMember(
  space: Space,
  problem: Problem,
  isPlain: boolean,
): { graph: Graph; choices: Record<string, string> } {
  const supernet = (isPlain ? widestSpace : buildSpace)(space, problem);
  const { assignment, closed } = isPlain
    ? plainMember(space, problem)
    : { assignment: extremeMember(supernet, countedCost(supernet, 'macs'), 'most'), closed: [] };
  const masks = channelsOf(supernet).groups.map((group) =>
    closed.some((prefix) => group.name.startsWith(prefix)) ? [] : range(group.size),
  );
  return {
    graph: deriveGraph(supernet, assignment, allowed(supernet, assignment, masks)),
    choices: describeAssignment(supernet, assignment),
  };
}

function usualStrategy({ decisions }: Graph, options: z.output<typeof searchOptions>): StrategyName {
  if (options.sparsity) return 'two-temperature';
  if (decisions.length === 0 || options.decisions === 'channels') return 'figs';
  return options.decisions === 'both' ? 'proxyless+figs' : 'proxyless';
}

async function searchIn(
  run: RunFolder,
  options: z.output<typeof searchOptions>,
  given: SearchOptions,
  onProgress: OnProgress,
): Promise<RunResult> {
  const budget = budgetsOf(options);
  const space = await loadSpace(options.space);
  const data = await dataFor(options, { onProgress });
  const problem = problemOfData(data, options);
  const supernet = buildSpace(space, problem);
  checkSeams(space, supernet);
  const name = options.strategy ?? usualStrategy(supernet, options);
  const { strategy, decisions, supernet: open } = pair(name, supernet, options, onProgress);
  const { graph, choices } = open
    ? { graph: open, choices: {} }
    : heldMember(space, problem, strategy.ranking?.isPlain === true && !options.sparsity);
  if (run.checkpoint) checkSameSpace(run.path, run.checkpoint, options, graph);
  const isCut = !options.sparsity && decisions !== 'choices';
  const subject = {
    graph: supernet,
    isSpace: true,
    flags: `${spaceFlag(options.space)} --input ${formatShape(problem.input)} --classes ${problem.classes}`,
    survey: isCut ? (batch: number) => widthSurvey(space, problem, batch) : undefined,
  };
  const wanted = wishesOf(run, subject, { ...options, budget }, given, true);
  const epochs = options.epochs ?? DEFAULT_EPOCHS + (hasSearch(strategy, false) ? 0 : options.searchEpochs);
  const context = await prepareTraining(
    { run, data, graph: graphOfRun(run, graph), isMixed: open && strategy.rule?.mixes?.(options) },
    { ...options, strategy: name, budget, epochs },
    onProgress,
  );
  return fit(context, {
    ...wanted,
    subject,
    strategy,
    graph,
    choices,
    settings: context.settings,
    start: () => ({ state: initialState(context), weights: supernetWeights(graph, options.seed) }),
  });
}

/** Finds an architecture within the budgets, trains it, exports it, checks its outputs and times it. */
export function search(
  given: SearchOptions = {},
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<RunResult> {
  return RunFolder.with('search', searchOptions, given, (run, options) =>
    searchIn(run, options, given, onProgress),
  );
}
