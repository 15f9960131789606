/** What `search` and `prune` do alike, once they have a graph and data: from tables to the delivered model. */
import { readArchitecture } from '../graph/architecture.js';
import type { Graph, Network } from '../graph/ir.js';
import { kernelsOf } from '../latency/kernels.js';
import { predict } from '../latency/predict.js';
import { inPrecision, type Runnable } from '../runtime/runnable.js';
import { withTarget } from '../runtime/target.js';
import type { Budget, Price } from '../search/budget.js';
import { InputError, listSome } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { deliver, type RunResult } from './deliver.js';
import { saveTables, withTables, type Wish } from './goals.js';
import { learn, type Lesson } from './learn.js';
import { resolveLimits, type Limits } from './limits.js';
import type { RunFolder } from './run-folder.js';
import { completed, type Subject } from './tables.js';
import type { RunContext } from './training.js';
import type { Goal } from '../quality/verdict.js';

const DEFAULT_BUDGET = '50%';

export function budgetsOf({
  budget,
  sparsity,
}: {
  budget?: string[];
  sparsity?: number;
}): string[] | undefined {
  if (!sparsity) return budget ?? [DEFAULT_BUDGET];
  if (!budget) return undefined;
  throw new InputError(
    '--sparsity sets weights to 0, which saves neither time nor size. Give it or --budget, not both.',
  );
}

/** The graph that a run's checkpoint is of, or will be. */
export function graphOfRun(run: RunFolder, graph: Graph): Graph {
  return run.checkpoint?.state.assignment ? readArchitecture(run.file('architecture')).graph : graph;
}

interface Job extends Omit<Lesson, keyof Limits> {
  subject: Subject;
  wishes: Wish[];
  counts: Budget[];
  settings: Lesson['settings'] & { verify: boolean; widthStep?: number; priceBy?: Price };
  /** The model that is being pruned, at a target's batch size. */
  original?: (batch: number) => Promise<Runnable>;
}

/** A branch that went can leave kernels of a kind that the table never saw. */
export async function withKernelsOf(network: Network, goal: Goal, onProgress: OnProgress): Promise<Goal> {
  const { table, profile } = goal;
  if (!table || (!goal.isAtHand && goal.budgetMs === undefined)) return goal;
  const { missing } = predict(table, network);
  if (missing.length === 0) return goal;
  if (!goal.isAtHand) {
    const message = `The result has no predicted time, since the table of ${profile.name} lacks:\n${listSome(missing)}\nIts budget counts as not met. "profile-device --model" on that device adds them.`;
    onProgress({ type: 'warning', message });
    return goal;
  }
  const kernels = kernelsOf(network, profile.batch).filter(({ key }) => missing.includes(key));
  return {
    ...goal,
    table: await withTarget(profile, (target) => completed(target, table, { kernels }, onProgress)),
  };
}

export async function fit(context: RunContext, job: Job): Promise<RunResult> {
  const { run, onProgress } = context;
  const targets = await withTables(job.wishes, job.subject, onProgress);
  for (const goal of targets) {
    if (job.original && goal.isAtHand)
      goal.original = { model: inPrecision(await job.original(goal.profile.batch), goal.profile) };
  }
  const limits = resolveLimits({ ...job, targets, options: job.settings }, onProgress);
  const { goals } = limits;
  run.begin(context.settings);
  saveTables(run, targets);
  const { architecture, checkpoint } = run.checkpoint?.state.assignment
    ? { architecture: readArchitecture(run.file('architecture')), checkpoint: run.checkpoint }
    : await learn(context, { ...job, ...limits });
  for (const [index, goal] of goals.targets.entries())
    goals.targets[index] = await withKernelsOf(architecture.graph, goal, onProgress);
  return deliver(context, architecture, checkpoint, goals);
}
