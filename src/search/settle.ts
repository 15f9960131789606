/** Settles on one architecture after a search: by the table, and then by the clock where there is one. */
import { assign } from '../graph/derive.js';
import type { Assignment, Graph } from '../graph/ir.js';
import { assignmentMs, type SpaceCosts } from '../latency/predict.js';
import { formatMs } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { AIM } from './budget.js';
import { repair } from './repair.js';

/** A model that measures this close to its budget would be over it at the next drift of the machine. */
const SAFE_SHARE = 0.985;
const MOST_REPAIRS = 3;

export interface Settlement {
  space: Graph;
  costs: SpaceCosts;
  logits: number[][];
  budgetMs: number;
  /** Whether to use up the budget, or only to keep it. */
  spend: boolean;
  /** Times an architecture on the target. */
  measureMs?: (assignment: Assignment) => Promise<number>;
}

export async function settle(
  { space, costs, logits, budgetMs, spend, measureMs }: Settlement,
  onProgress: OnProgress,
): Promise<Assignment> {
  function within(limitMs: number): Assignment {
    const options = repair(costs, logits, spend ? AIM.low * limitMs : 0, AIM.high * limitMs);
    return assign(space, (decision) => options[decision]);
  }
  let assignment = within(budgetMs);
  for (let repairs = 0; measureMs && repairs < MOST_REPAIRS; repairs++) {
    const [predictedMs, measuredMs] = [assignmentMs(costs, space, assignment), await measureMs(assignment)];
    if (measuredMs <= SAFE_SHARE * budgetMs) break;
    const faster = within((budgetMs * predictedMs) / measuredMs);
    if (assignmentMs(costs, space, faster) >= predictedMs) break;
    const message = `The architecture measures ${formatMs(measuredMs)}, where ${formatMs(predictedMs)} was predicted. Taking a faster one.`;
    onProgress({ type: 'note', message });
    assignment = faster;
  }
  return assignment;
}
