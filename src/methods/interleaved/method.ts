/**
 * `--strategy interleaved`: one architecture for several tasks, and a model for each.
 *
 * Unlike the paper, it runs one sampled path rather than a mixture, and each stage stores its weights, with no
 * hypernetwork. The transfer has fewer views than the paper's 20 sets of 20. Its threshold is the teacher's mean MMD:
 * no MMD of an RBF kernel exceeds 2, so at the paper's τ = 5 the hinge would always be 0.
 */
import { usualAugmentation } from '../../data/batches.js';
import { writeArchitecture } from '../../graph/architecture.js';
import { derive, describeAssignment } from '../../graph/derive.js';
import { allKernelsOf } from '../../latency/kernels.js';
import { budgetsOf } from '../../options/run-options.js';
import { DEFAULT_EPOCHS } from '../../options/search-options.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { RunResult } from '../../report/result.js';
import type { Method, RunPlan } from '../../run/method.js';
import { checkSameSpace } from '../../run/resume.js';
import { readTableFor } from '../../run/tables.js';
import { measureMissing, profileTargets, targetsOf } from '../../run/targets.js';
import { prepareTraining } from '../../run/training.js';
import { supernetWeights } from '../../search/initialise.js';
import { beliefsOf, diagnose, initialSearchState, searchSteps, type Search } from '../../search/loop.js';
import { budgetPricing, type Pricing } from '../../search/pricing.js';
import { likeliest, settle } from '../../search/settle.js';
import { InputError } from '../../support/errors.js';
import { argMax } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { joinedGraph, joinedWeights, ofStage, planStages } from '../../train/stages.js';
import { supernetBudgets, type SupernetBudgets } from '../supernet/budgets.js';
import { deliverTask, summarise, taskOptions } from './deliver.js';
import { interleavedOptions, type InterleavedRequest } from './options.js';
import { imagesBeside, interleavedRule, pacemakerOf } from './rule.js';
import { checkRoom, fixedOf, settingsOf } from './settings.js';
import { inTask, loadTasks, type SearchTask } from './tasks.js';

/** Every task's model must keep the budgets, so each task has its own, on one table for each target. */
async function budgetsByTask(
  targets: RunTarget[],
  tasks: SearchTask[],
  options: InterleavedRequest['options'],
  onProgress: OnProgress,
): Promise<SupernetBudgets[]> {
  // This machine is profiled for the first task, and then for what the other heads add.
  await profileTargets(targets, tasks[0].subject, onProgress);
  for (const target of targets) {
    for (const { graph } of tasks)
      await measureMissing(target, allKernelsOf(graph, target.profile.batch), onProgress);
  }
  return tasks.map((task) => {
    try {
      return supernetBudgets(task, targets, options, (event) =>
        onProgress('message' in event ? { ...event, message: `Task ${task.name}: ${event.message}` } : event),
      );
    } catch (error) {
      throw inTask(task.name, error);
    }
  });
}

/** The task whose budget is tightest at that moment sets the prices. */
function tightestPricing(tasks: SearchTask[], budgeted: SupernetBudgets[]): Pricing {
  const pricings = tasks.map(({ graph }, task) => budgetPricing(graph, budgeted[task].budgets, []));
  return (logits) => {
    const quotes = pricings.map((pricing) => pricing(logits));
    return quotes[argMax(quotes.map(({ load }) => load))];
  };
}

async function prepare(request: InterleavedRequest): Promise<RunPlan> {
  const { run, onProgress } = request;
  const own = settingsOf(request);
  const { epochs = DEFAULT_EPOCHS } = request.options;
  const options = { ...request.options, budget: budgetsOf(request.options), epochs };
  const tasks = await loadTasks(request);
  const fixed = fixedOf(request, own);
  const plans = planStages(tasks, { ...own, sharesEncoder: own.encoderLoss === 'weighted-sum' });
  const [graph, [{ graph: space, subject, data }]] = [joinedGraph(plans), tasks];
  if (run.checkpoint) checkSameSpace(run.path, run.checkpoint, options, graph);
  const targets = await targetsOf(request, options, subject);
  for (const { table, tablePath } of targets) {
    for (const task of table ? tasks : []) readTableFor(tablePath!, task.subject, table);
  }
  const digest = tasks.map((task) => task.data.digest).join();
  const context = await prepareTraining(
    { run, graph, data: { ...data, digest }, keepsGraph: true },
    options,
    onProgress,
  );
  const { settings } = context;
  checkRoom(context, tasks, own);
  const budgeted = await budgetsByTask(targets, tasks, options, onProgress);
  const budgets = tasks.flatMap((task, index) =>
    budgeted[index].budgets.map((each) => ({ ...each, space: task.graph })),
  );
  // Each task has its own default augmentation.
  const config = { ...settings, augment: options.augment };
  const optionsByTask = tasks.map((task) => taskOptions(request, task, config));

  const sources = tasks.map(({ data }) => ({ ...data, augment: options.augment ?? usualAugmentation(data) }));
  const pacemaker = sources[pacemakerOf(sources)];
  const lambda = options.lambda ?? (budgeted.some(({ binds }) => binds) ? undefined : 0);
  const search: Search = {
    strategy: { rule: interleavedRule(sources, plans, { ...settings, ...own }) },
    data: pacemaker,
    imagesBeside: (isJudging) => imagesBeside(sources, settings.batchSize, isJudging),
    pricing: tightestPricing(tasks, budgeted),
    settings: { ...settings, augment: pacemaker.augment, lambda },
  };
  return {
    context,
    config,
    targets,
    budgets,
    graph,
    init: () => ({
      weights: joinedWeights(plans, (plan) => supernetWeights(plan.graph, options.seed)),
      options: { ...context.fixed, ...fixed },
      search: initialSearchState(search, graph),
    }),
    steps: (trainer, state, { epoch, from }) => searchSteps(search, trainer, state, epoch, from),
    /** On the most probable architecture with which every task keeps its budgets. */
    async settle(state, { weights }) {
      diagnose(search, space, state, onProgress);
      const beliefs = beliefsOf(search.strategy, state);
      const settlement = { space, budgets, logits: beliefs.choices, spend: lambda === undefined };
      const { assignment } =
        options.repair === false ? likeliest(space, beliefs) : await settle(settlement, onProgress);
      return { assignment, weights };
    },
    async deliver({ state: { assignment, history }, learned }) {
      const choices = describeAssignment(graph, assignment!);
      const results: RunResult[] = [];
      // Each task inherits from its supernet of the last round.
      for (const plan of plans.slice(-tasks.length)) {
        const [{ index }, { graph, weights }] = [
          plan,
          derive(plan.graph, ofStage(plan, learned.weights), assignment!),
        ];
        const architecture = { choices, graph };
        if (index === 0) writeArchitecture(run.file('architecture'), architecture);
        const inherited = { ...budgeted[index], graph, architecture, init: () => ({ weights, history }) };
        results.push(await deliverTask(context, tasks[index], optionsByTask[index], inherited));
      }
      return summarise(context, tasks, results, history);
    },
  };
}

export const interleavedMethod: Method<typeof interleavedOptions> = {
  options: interleavedOptions,
  inSweep() {
    throw new InputError(
      'interleaved gives a model for each task, but a sweep compares one model from each run.',
    );
  },
  prepare,
};
