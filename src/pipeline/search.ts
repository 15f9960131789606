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
import { STRATEGIES, STRATEGY_NAMES, type StrategyName } from '../search/registry.js';
import type { Problem } from '../spaces/blocks.js';
import { loadSpace, spaceFlag } from '../spaces/load.js';
import { buildSpace, plainMember, widestSpace, type Space } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import type { RunResult } from './deliver.js';
import { budgetsOf, fit, graphOfRun } from './fit.js';
import { wishesOf } from './goals.js';
import { hasSearch } from './learn.js';
import { oneOf, space, SPACES, whole, type Hooks } from './options.js';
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
  searchEpochs: whole(1).default(5).describe('Epochs of the search, warm-up included'),
  warmup: fraction.default(0.4).describe('Share of the search in which only the weights learn'),
  paths: oneOf(PATH_MODES).default('two').describe('Paths of each choice in an architecture step'),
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

function strategyFor(
  supernet: Graph,
  name: StrategyName | undefined,
  sparsity: number | undefined,
): StrategyName {
  const hasChoices = supernet.decisions.length > 0;
  if (!name) return sparsity ? 'two-temperature' : hasChoices ? 'proxyless' : 'figs';
  if (!STRATEGIES[name].paths || (hasChoices && !sparsity)) return name;
  const others = STRATEGY_NAMES.filter((each) => !STRATEGIES[each].paths).join(', ');
  const reason = sparsity
    ? '--sparsity is about single weights'
    : `${supernet.name} has only channels to decide`;
  throw new InputError(`${name} learns choices of paths, but ${reason}. Choose from: ${others}.`);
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
  const name = strategyFor(supernet, options.strategy, options.sparsity);
  const strategy = STRATEGIES[name];
  const drawsPaths = strategy.ranking?.drawsPaths && supernet.decisions.length > 0 && !options.sparsity;
  const { graph, choices } =
    strategy.paths || drawsPaths
      ? { graph: supernet, choices: {} }
      : heldMember(space, problem, strategy.ranking?.isPlain === true && !options.sparsity);
  if (run.checkpoint) checkSameSpace(run.path, run.checkpoint, options, graph);
  const isCut = !options.sparsity && (strategy.gates !== undefined || graph !== supernet);
  const subject = {
    graph: supernet,
    isSpace: true,
    flags: `${spaceFlag(options.space)} --input ${formatShape(problem.input)} --classes ${problem.classes}`,
    survey: isCut ? (batch: number) => widthSurvey(space, problem, batch) : undefined,
  };
  const wanted = wishesOf(run, subject, { ...options, budget }, given, true);
  const epochs = options.epochs ?? DEFAULT_EPOCHS + (hasSearch(strategy, false) ? 0 : options.searchEpochs);
  const context = await prepareTraining(
    { run, data, graph: graphOfRun(run, graph) },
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
