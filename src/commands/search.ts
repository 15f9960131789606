import { deriveGraph, describeAssignment } from '../graph/derive.js';
import type { Graph } from '../graph/ir.js';
import { allowed } from '../graph/survivors.js';
import { checkSeams } from '../latency/seams.js';
import { widthSurvey } from '../latency/surveys.js';
import { countedCost, extremeMember } from '../search/cost.js';
import { supernetWeights } from '../search/initialise.js';
import type { StrategyName } from '../search/registry.js';
import type { Problem } from '../spaces/blocks.js';
import { loadSpace } from '../spaces/load.js';
import {
  buildSpace,
  masksWithout,
  plainMember,
  SPACE_NAMES,
  spaceOf,
  widestSpace,
  type Space,
} from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { ignoreProgress } from '../support/progress.js';
import type { RunResult } from '../run/deliver.js';
import { searchSizes } from '../methods/dnarch/search.js';
import { budgetsOf, fit, graphOfRun } from '../run/fit.js';
import { wishesOf } from '../run/goals.js';
import { interleavedSearch } from '../methods/interleaved/search.js';
import { hasSearch } from '../run/learn.js';
import type { Hooks } from '../options/options.js';
import { pair } from '../options/pairing.js';
import { dataFor, problemFlags, problemOfData } from '../options/problem.js';
import { checkSameSpace } from '../run/resume.js';
import { RunFolder } from '../run/run-folder.js';
import {
  DEFAULT_EPOCHS,
  searchOptions,
  warnOfForeignOptions,
  type OwnSearchName,
  type SearchOptions,
  type SearchRequest,
} from './search-options.js';
import { initialState, prepareTraining } from '../run/training.js';
import { xdSearch } from '../methods/xd/search.js';

export { searchOptions, type SearchOptions };

const OWN_SEARCHES: Partial<Record<OwnSearchName, (request: SearchRequest) => Promise<RunResult>>> = {
  dnarch: searchSizes,
  interleaved: interleavedSearch,
  xd: xdSearch,
};

const ONLY_CHOICES =
  '--price-by macs is for a search of the choices of one space alone. For any other, give a budget in MACs, such as 3Mmacs.';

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
  const masks = masksWithout(supernet, closed);
  return {
    graph: deriveGraph(supernet, assignment, allowed(supernet, assignment, masks)),
    choices: describeAssignment(supernet, assignment),
  };
}

export function usualStrategy(
  { decisions }: Graph,
  options: Pick<SearchRequest['options'], 'sparsity' | 'decisions'>,
): StrategyName {
  if (options.sparsity) return 'two-temperature';
  if (decisions.length === 0 || options.decisions === 'channels') return 'figs';
  return options.decisions === 'both' ? 'proxyless+figs' : 'proxyless';
}

async function searchIn(request: SearchRequest): Promise<RunResult> {
  const { run, options, given, onProgress } = request;
  if (options.tasks && options.strategy !== 'interleaved')
    throw new InputError(
      '--tasks is for --strategy interleaved. Add that, or give one data set with --data.',
    );
  const asked =
    options.strategy ?? (SPACE_NAMES.includes(options.space) ? spaceOf(options.space).strategy : undefined);
  warnOfForeignOptions(asked, request);
  const own = OWN_SEARCHES[asked as OwnSearchName];
  if (own && options.priceBy === 'macs') throw new InputError(ONLY_CHOICES);
  if (own) return own(request);
  const budget = budgetsOf(options);
  const space = await loadSpace(options.space);
  const data = await dataFor(options, { onProgress, usualTask: space.task });
  const problem = problemOfData(data, options);
  const supernet = buildSpace(space, problem);
  checkSeams(space, supernet);
  const name = (options.strategy as StrategyName | undefined) ?? usualStrategy(supernet, options);
  const { strategy, decisions, supernet: open } = pair(name, supernet, options, onProgress);
  if (decisions !== 'choices' && options.priceBy === 'macs') throw new InputError(ONLY_CHOICES);
  const { graph, choices } = open
    ? { graph: open, choices: {} }
    : heldMember(space, problem, strategy.ranking?.isPlain === true && !options.sparsity);
  if (run.checkpoint) checkSameSpace(run.path, run.checkpoint, options, graph);
  const isCut = !options.sparsity && decisions !== 'choices';
  const subject = {
    graph: supernet,
    isSpace: true,
    flags: problemFlags(options.space, problem),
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
    searchIn({ run, options, given, onProgress }),
  );
}
