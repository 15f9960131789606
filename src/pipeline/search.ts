import { z } from 'zod';
import { loadDataset } from '../data/load.js';
import { PATH_MODES } from '../estimators/binary-gates.js';
import { derive, deriveGraph, describeAssignment } from '../graph/derive.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { latencyRange, spaceCosts, type SpaceCosts } from '../latency/predict.js';
import { writeTable, type Table } from '../latency/table.js';
import { runnableGraph } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import { AIM, feasibleBudgetMs, parseBudget, type Budget } from '../search/budget.js';
import { INITIAL_CONTROLLER } from '../search/controller.js';
import { supernetWeights } from '../search/initialise.js';
import { searchEpoch, type Search } from '../search/loop.js';
import { STRATEGIES, type StrategyName } from '../search/registry.js';
import { settle } from '../search/settle.js';
import { buildSpace } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { formatMs } from '../support/numbers.js';
import { ignoreProgress, type OnProgress } from '../support/progress.js';
import { epochsDone, type Checkpoint } from './checkpoint.js';
import { deliver, type RunResult } from './deliver.js';
import { flag, oneOf, space, whole, type Hooks } from './options.js';
import { problemOfData } from './problem.js';
import { isAtHand } from './reach.js';
import { RunFolder } from './run-folder.js';
import { budget, fraction, notNegative, positive, runOptions } from './run-options.js';
import { localTable, profileFor, tableOfRun } from './tables.js';
import { warnIfUntrusted } from './trust.js';
import { initialState, prepareTraining, withTrainer, type RunContext } from './training.js';
import { timeForGoal, type Goal } from './verdict.js';

export const searchOptions = z.strictObject({
  space: space.default('mbconv').describe('Search space'),
  budget: budget
    .default('50%')
    .describe("Latency budget: 0.8ms, 800us, or 60% of the space's slowest architecture"),
  strategy: oneOf(Object.keys(STRATEGIES) as StrategyName[])
    .default('proxyless')
    .describe('How the architecture is learned'),
  searchEpochs: whole(1).default(5).describe('Epochs of the search, warm-up included'),
  warmup: fraction.default(0.4).describe('Share of the search in which only the weights learn'),
  paths: oneOf(PATH_MODES).default('two').describe('Paths of each choice in an architecture step'),
  archLearningRate: positive.default(0.05).describe("Adam's learning rate for the architecture"),
  lambda: notNegative
    .optional()
    .describe('Fixed weight of expected latency / budget in the loss [default: steered]'),
  verify: flag
    .default(true)
    .describe('Time the architecture before the final training, and repair it if it is over'),
  ...runOptions.shape,
});

export type SearchOptions = z.input<typeof searchOptions>;

/** Says where the budget lies in the space, and what is doubtful about it. It `binds` unless everything fits. */
function resolveBudget(
  limit: Budget,
  table: Table,
  supernet: Graph,
  costs: SpaceCosts,
  onProgress: OnProgress,
): { budgetMs: number; binds: boolean } {
  const warn = (message: string): void => onProgress({ type: 'warning', message });
  const { fastestMs, slowestMs } = latencyRange(costs);
  if (fastestMs === 0)
    throw new InputError('By this table an architecture takes no time at all. Profile the device again.');
  const budgetMs = feasibleBudgetMs(limit, { fastestMs, slowestMs });
  const binds = AIM.high * budgetMs < slowestMs;
  const range = `${supernet.name} runs in ${formatMs(fastestMs)} to ${formatMs(slowestMs)} on ${table.profile.name}`;
  onProgress({ type: 'note', message: `${range}; the budget is ${formatMs(budgetMs)}.` });
  if (!binds) warn('Every architecture fits the budget, so it will not steer the search.');
  if (fastestMs > AIM.high * budgetMs)
    warn('Even the fastest architecture leaves little headroom, and may measure over the budget.');
  if (costs.calibration === null)
    warn(`The table is not calibrated for this space. "profile-device --space ${supernet.name}" adds that.`);
  warnIfUntrusted(table, [costs.calibration], onProgress);
  return { budgetMs, binds };
}

/** Trains the supernet for the epochs that it still lacks, with a checkpoint after each. */
function searchRemaining(
  context: RunContext,
  plan: Search,
  supernet: Graph,
  start: Checkpoint,
): Promise<Checkpoint> {
  return withTrainer(context, supernet, start, async (trainer, save) => {
    let { state } = start;
    for (let epoch = epochsDone(state, 'search'); epoch < plan.settings.searchEpochs; epoch++) {
      const { state: search, ...result } = await searchEpoch(
        plan,
        trainer,
        state.search!,
        epoch,
        context.onProgress,
      );
      const entry = { phase: 'search' as const, ...result, lambda: search.controller.lambda };
      save((state = { ...state, search, history: [...state.history, entry] }));
    }
    return { state, learned: trainer.save() };
  });
}

/** Latency does not depend on the weights, so an architecture can be timed before it is trained. */
function timer(
  goal: Goal & { table: Table },
  supernet: Graph,
  onProgress: OnProgress,
): (assignment: Assignment) => Promise<number> {
  return (assignment) =>
    withTarget(goal.profile, async (target) => {
      const model = runnableGraph(deriveGraph(supernet, assignment), goal.profile.batch);
      const { measuredMs, factor } = await timeForGoal(target, goal, model, onProgress);
      return measuredMs / factor;
    });
}

/** Finds an architecture within a latency budget, trains it, exports it, checks its outputs and times it. */
export async function search(
  given: SearchOptions = {},
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<RunResult> {
  const { run, options } = RunFolder.open('search', searchOptions, given);
  const data = loadDataset(options.data);
  const supernet = buildSpace(options.space, problemOfData(data, options));
  const tableFile = tableOfRun(run, supernet, given.table);
  const profile = profileFor(given.profile, tableFile);
  const { assignment: settled } = run.checkpoint?.state ?? {};
  const graph = settled ? deriveGraph(supernet, settled) : supernet;
  const context = await prepareTraining({ run, data, graph }, options, onProgress);
  const table =
    tableFile?.table ?? (await withTarget(profile, (target) => localTable(target, supernet, onProgress)));

  const costs = spaceCosts(table, supernet);
  const limit = parseBudget(options.budget)!;
  const { budgetMs, binds } = resolveBudget(limit, table, supernet, costs, onProgress);
  const goal = {
    profile,
    table,
    budgetMs,
    isRelative: 'share' in limit && !options.table,
    isAtHand: !tableFile || (await isAtHand(profile, table)),
  };

  run.begin(context.settings);
  writeTable(run.file('table'), table);
  const strategy = STRATEGIES[options.strategy];
  let checkpoint: Checkpoint = run.checkpoint ?? {
    state: {
      ...initialState(context),
      search: { strategy: strategy.init(supernet), controller: INITIAL_CONTROLLER },
    },
    learned: { weights: supernetWeights(supernet, options.seed), optimizer: new Map() },
  };
  let assignment = settled;
  if (!assignment) {
    const lambda = options.lambda ?? (binds ? undefined : 0);
    const plan = { strategy, data, costs, budgetMs, settings: { ...context.settings, lambda } };
    const { state, learned } = await searchRemaining(context, plan, supernet, checkpoint);
    const logits = strategy.logits(strategy.schema.parse(state.search!.strategy));
    const measureMs = goal.isAtHand && options.verify ? timer(goal, supernet, onProgress) : undefined;
    assignment = await settle(
      { space: supernet, costs, logits, budgetMs, spend: lambda === undefined, measureMs },
      onProgress,
    );
    const { weights } = derive(supernet, learned.weights, assignment);
    checkpoint = { state: { ...state, assignment }, learned: { weights, optimizer: new Map() } };
  }
  const architecture = {
    choices: describeAssignment(supernet, assignment),
    graph: deriveGraph(supernet, assignment),
  };
  return deliver(context, architecture, checkpoint, goal);
}
