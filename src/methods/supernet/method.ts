/** `search` with a strategy for the choices and channels of a space. */
import type { Architecture } from '../../graph/architecture.js';
import { deriveGraph, describeAssignment } from '../../graph/derive.js';
import type { Graph, Weights } from '../../graph/ir.js';
import { allowed } from '../../graph/survivors.js';
import { checkSeams } from '../../latency/seams.js';
import { widthSurvey } from '../../latency/surveys.js';
import { pair } from '../../options/pairing.js';
import { dataFor, problemFlags, problemOfData } from '../../options/problem.js';
import { budgetsOf, DEFAULT_BUDGET } from '../../options/run-options.js';
import { DEFAULT_EPOCHS } from '../../options/search-options.js';
import type { Method, RunPlan, SearchRequest } from '../../run/method.js';
import { checkSameSpace } from '../../run/resume.js';
import { profileTargets, targetsOf } from '../../run/targets.js';
import { prepareTraining } from '../../run/training.js';
import { parseBudget } from '../../search/budget.js';
import { countedCost, extremeMember } from '../../search/cost.js';
import { supernetWeights } from '../../search/initialise.js';
import type { StrategyName } from '../../search/registry.js';
import { hasSearch } from '../../search/strategy.js';
import type { Problem } from '../../spaces/blocks.js';
import { loadSpace } from '../../spaces/load.js';
import { buildSpace, masksWithout, plainMember, widestSpace, type Space } from '../../spaces/registry.js';
import { InputError } from '../../support/errors.js';
import { supernetBudgets } from './budgets.js';
import { isLeftOpen, leavesRoom, spaceNameFor, withRecipe } from './defaults.js';
import { planGates } from './plan.js';

export const ONLY_CHOICES =
  '--price-by macs is for a search of the choices of one space alone. For any other, give a budget in MACs, such as 3Mmacs.';

/** The network that a strategy for channels starts from: the largest, or for `uniform` the plainest, widened. */
function heldMember(space: Space, problem: Problem, isPlain: boolean): Architecture {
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

async function prepare(request: SearchRequest): Promise<RunPlan> {
  const { run, onProgress } = request;
  // Options that contradict each other are refused before the data is read.
  budgetsOf(request.options);
  const named = await loadSpace(request.options.space);
  const data = await dataFor(request.options, { digest: run.dataDigest, usualTask: named.task, onProgress });
  const problem = problemOfData(data, request.options);
  const spaceName = spaceNameFor(request, problem);
  const space = spaceName === request.options.space ? named : await loadSpace(spaceName);
  const { recipe } = space;
  const { options: completed, usualBatch } = withRecipe(request, space, data.train.count);
  const options = { ...completed, space: spaceName, budget: budgetsOf(completed, recipe?.budget) };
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
  const targets = await targetsOf(request, options, subject);
  const epochs =
    options.epochs ??
    (recipe?.epochs ?? DEFAULT_EPOCHS) + (hasSearch(strategy, false) ? 0 : options.searchEpochs);
  const context = await prepareTraining(
    {
      run,
      data,
      graph,
      usualBatch,
      isMixed: open && strategy.rule?.mixes?.(options),
    },
    { ...options, strategy: name, epochs },
    onProgress,
  );
  const init = (): { weights: Weights } => ({ weights: supernetWeights(graph, options.seed) });
  await profileTargets(targets, subject, onProgress);
  if (recipe && isLeftOpen(request, 'budget') && !options.sparsity && !leavesRoom(supernet, targets)) {
    const message = `At ${recipe.budget}, ${supernet.name} has hardly a layer on this target, so the budget is ${DEFAULT_BUDGET}.`;
    onProgress({ type: 'note', message });
    context.settings.budget = [DEFAULT_BUDGET];
    context.fixed.budget = DEFAULT_BUDGET;
    for (const target of targets) target.asked = parseBudget(DEFAULT_BUDGET);
  }
  const job = { subject, graph, strategy, targets, choices, init };
  return planGates(context, job, supernetBudgets(job, targets, context.settings, onProgress));
}

export const supernetMethod: Method = { options: {}, prepare };
