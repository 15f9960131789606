/** Every task's model must keep the budgets, so each task has limits of its own, on one table for each target. */
import { allKernelsOf } from '../../latency/kernels.js';
import { limitPricing, type Pricing } from '../../search/pricing.js';
import { argMax } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { measureMissing, wishesOf, withTables } from '../../run/goals.js';
import { resolveLimits, type Limits } from '../../run/limits.js';
import type { SearchRequest } from '../../commands/search-options.js';
import type { Goal } from '../../quality/verdict.js';
import { inTask, type SearchTask } from './tasks.js';

type Wanted = ReturnType<typeof wishesOf>;

/** A table that was given is checked against every task's head. */
export function wishesOfAll(
  { run, options, given }: SearchRequest,
  tasks: SearchTask[],
  budget?: string[],
): Wanted {
  return tasks.map(({ subject }) => wishesOf(run, subject, { ...options, budget }, given, true))[0];
}

/** This machine is profiled for the first task, and then for what the other heads add. */
export async function tablesFor(
  { wishes }: Wanted,
  tasks: SearchTask[],
  onProgress: OnProgress,
): Promise<Goal[]> {
  const goals = await withTables(wishes, tasks[0].subject, onProgress);
  for (const goal of goals.filter(({ table }) => table)) {
    for (const { graph } of tasks)
      await measureMissing(goal, allKernelsOf(graph, goal.profile.batch), onProgress);
  }
  return goals;
}

export function limitsOf(
  { name, graph, subject }: SearchTask,
  wanted: Wanted & { targets: Goal[] },
  { options, onProgress }: SearchRequest,
): Limits {
  try {
    return resolveLimits({ ...wanted, subject, graph, options }, (event) =>
      onProgress('message' in event ? { ...event, message: `Task ${name}: ${event.message}` } : event),
    );
  } catch (error) {
    throw inTask(name, error);
  }
}

/** The task whose budget is tightest at that moment sets the prices. */
export function tightestPricing(tasks: SearchTask[], limits: Limits[]): Pricing {
  const pricings = tasks.map(({ graph }, task) => limitPricing(graph, limits[task].limits, []));
  return (logits) => {
    const quotes = pricings.map((pricing) => pricing(logits));
    return quotes[argMax(quotes.map(({ load }) => load))];
  };
}
