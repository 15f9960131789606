/** `--strategy interleaved`: one architecture for several tasks, and a model for each. */
import { usualAugmentation } from '../../data/batches.js';
import { writeArchitecture } from '../../graph/architecture.js';
import { derive, describeAssignment } from '../../graph/derive.js';
import type { Assignment } from '../../graph/ir.js';
import { supernetWeights } from '../../search/initialise.js';
import { imagesBeside, interleavedRule, pacemakerOf } from '../../search/interleaved.js';
import { beliefsOf, initialSearchState, type Search } from '../../search/loop.js';
import { settle } from '../../search/settle.js';
import { joinedGraph, joinedWeights, ofStage, planStages } from '../../train/stages.js';
import type { Checkpoint } from '../../run/checkpoint.js';
import type { RunResult } from '../../run/deliver.js';
import { diagnose } from '../../run/diagnosis.js';
import { budgetsOf } from '../../run/fit.js';
import { saveTables } from '../../run/goals.js';
import { likeliest, searchRemaining } from '../../run/learn.js';
import type { Limits } from '../../run/limits.js';
import { checkSameSpace } from '../../run/resume.js';
import { DEFAULT_EPOCHS, type SearchRequest } from '../../commands/search-options.js';
import { initialState, prepareTraining, saveCheckpoint } from '../../run/training.js';
import { limitsOf, tablesFor, tightestPricing, wishesOfAll } from './budgets.js';
import { deliverTask, summarise } from './deliver.js';
import { checkRoom, fixedOf, methodOf } from './settings.js';
import { taskOptions } from './task-runs.js';
import { loadTasks, type SearchTask } from './tasks.js';

/** The most probable architecture with which every task keeps its budgets. */
async function settled(
  { options, onProgress }: SearchRequest,
  search: Search,
  tasks: SearchTask[],
  limits: Limits[],
  { state }: Checkpoint,
): Promise<Assignment> {
  const [{ graph }] = tasks;
  diagnose(search, graph, state.search!, onProgress);
  const beliefs = beliefsOf(search.strategy, state.search!);
  if (options.repair === false) return likeliest(graph, beliefs).assignment;
  const settlement = {
    space: graph,
    limits: limits.flatMap((own, task) =>
      own.limits.map((limit) => ({ ...limit, space: tasks[task].graph })),
    ),
    logits: beliefs.choices,
    spend: search.settings.lambda === undefined,
  };
  return (await settle(settlement, onProgress)).assignment;
}

export async function interleavedSearch(request: SearchRequest): Promise<RunResult> {
  const { run, options, onProgress } = request;
  const method = methodOf(request);
  const budget = budgetsOf(options);
  const tasks = await loadTasks(request);
  const fixed = fixedOf(request, method);
  const plans = planStages(tasks, { ...method, sharesEncoder: method.encoderLoss === 'weighted-sum' });
  const graph = joinedGraph(plans);
  if (run.checkpoint) checkSameSpace(run.path, run.checkpoint, options, graph);
  const wanted = wishesOfAll(request, tasks, budget);
  const context = await prepareTraining(
    { run, graph, data: { ...tasks[0].data, digest: tasks.map(({ data }) => data.digest).join() } },
    { ...options, budget, epochs: options.epochs ?? DEFAULT_EPOCHS },
    onProgress,
  );
  checkRoom(context, tasks, method);
  const targets = await tablesFor(wanted, tasks, onProgress);
  const limits = tasks.map((task) => limitsOf(task, { ...wanted, targets }, request));
  // Each task has its own default augmentation.
  const common = { ...context.settings, augment: options.augment };
  const owns = tasks.map((task) => taskOptions(request, task, common));
  run.begin(common);
  saveTables(run, targets);

  const sources = tasks.map(({ data }) => ({ ...data, augment: options.augment ?? usualAugmentation(data) }));
  const pacemaker = sources[pacemakerOf(sources)];
  const search: Search = {
    strategy: { rule: interleavedRule(sources, plans, { ...context.settings, ...method }) },
    data: pacemaker,
    imagesBeside: (isJudging) => imagesBeside(sources, context.settings.batchSize, isJudging),
    pricing: tightestPricing(tasks, limits),
    settings: {
      ...context.settings,
      augment: pacemaker.augment,
      lambda: options.lambda ?? (limits.some(({ binds }) => binds) ? undefined : 0),
    },
  };
  let checkpoint: Checkpoint = run.checkpoint ?? {
    state: {
      ...initialState({ ...context, fixed: { ...context.fixed, ...fixed } }),
      search: initialSearchState(search, graph),
    },
    learned: {
      weights: joinedWeights(plans, (plan) => supernetWeights(plan.graph, options.seed)),
      optimizer: new Map(),
    },
  };
  if (!checkpoint.state.assignment) {
    const { state, learned } = await searchRemaining(context, search, { graph }, checkpoint);
    const assignment = await settled(request, search, tasks, limits, { state, learned });
    checkpoint = { state: { ...state, assignment }, learned: { ...learned, optimizer: new Map() } };
    saveCheckpoint(context, graph, checkpoint);
  }

  const { assignment, history } = checkpoint.state;
  const choices = describeAssignment(graph, assignment!);
  const results: RunResult[] = [];
  for (const plan of plans.slice(-tasks.length)) {
    const model = derive(plan.graph, ofStage(plan, checkpoint.learned.weights), assignment!);
    const [task, { goals }, architecture] = [
      tasks[plan.index],
      limits[plan.index],
      { choices, graph: model.graph },
    ];
    if (plan.index === 0) writeArchitecture(run.file('architecture'), architecture);
    results.push(
      await deliverTask(context, owns[plan.index], {
        task,
        architecture,
        weights: model.weights,
        goals,
        history,
      }),
    );
  }
  return summarise(context, tasks, results, history);
}
