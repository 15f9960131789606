/** Settles the sizes: by the costs, and then by the clock where a target is at hand. */
import { countsOf, type Sizes } from '../../graph/extents.js';
import type { Network } from '../../graph/ir.js';
import type { SizedSpace } from '../../graph/sized.js';
import { distinct, kernelsOf } from '../../latency/kernels.js';
import { missingKeys, predict } from '../../latency/predict.js';
import { withTarget } from '../../runtime/target.js';
import { repairSizes } from '../../search/size-repair.js';
import { listSome } from '../../support/errors.js';
import { argMax, formatMs, range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { completed } from '../../run/tables.js';
import type { Goal } from '../../quality/verdict.js';
import { costOf, type SizeLimit } from './limits.js';

/** The shares of a budget between which a measured time ends the repair. */
const MEASURED = { low: 0.95, high: 0.98 };
const MOST_ATTEMPTS = 5;

interface Settlement {
  space: SizedSpace;
  limits: SizeLimit[];
  /** Where the search began. */
  start: Sizes;
  /** Whether to use up the budget, or only to keep it. */
  spend: boolean;
}

/** Latency does not depend on the weights, so a network can be timed while it is still in training. */
export async function settleSizes(
  { space, limits, start, spend }: Settlement,
  learned: Sizes,
  onProgress: OnProgress,
): Promise<Sizes> {
  const isTimed = limits.map(({ measure }) => measure !== undefined);
  const tried: { sizes: Sizes; key: string; merit: number }[] = [];
  let corrections: number[] = [];
  for (const attempt of range(MOST_ATTEMPTS)) {
    const sizes = repairSizes(costOf(space, limits, corrections), learned, spend, start);
    if (!isTimed.includes(true)) return sizes;
    const counts = countsOf(space.extents, sizes);
    const key = JSON.stringify(counts);
    if (tried.some((each) => each.key === key)) break;
    const { network } = space.member(counts);
    const predicted = limits.map((limit) => limit.of(network));
    const found = [...predicted];
    for (const [index, { measure }] of limits.entries()) {
      if (measure) found[index] = await measure(network);
    }
    const shares = limits.map(({ budget }, index) => found[index] / budget);
    const isOver = shares.some((share, index) => share > (isTimed[index] ? MEASURED.high : 1));
    const worst = argMax(shares.map((share, index) => (isTimed[index] ? share : 0)));
    // The one that uses the most of the budget and keeps it; failing that, the fastest.
    tried.push({ sizes, key, merit: (isOver ? -1 : 1) * Math.max(...shares) });
    if (attempt + 1 === MOST_ATTEMPTS || (!isOver && (!spend || Math.max(...shares) >= MEASURED.low))) break;
    corrections = found.map((cost, index) => cost / predicted[index]);
    const message = `The network measures ${formatMs(found[worst])}, where ${formatMs(predicted[worst])} was predicted. Taking a ${isOver ? 'faster' : 'larger'} one.`;
    onProgress({ type: 'note', message });
  }
  return tried[argMax(tried.map(({ merit }) => merit))].sizes;
}

/** Measures the network's own kernels into the goal's table. Without `verify`, only those that it has no answer for. */
export async function measureKernels(
  network: Network,
  goal: Goal,
  verify: boolean,
  onProgress: OnProgress,
): Promise<void> {
  const { table, profile, isAtHand, budgetMs } = goal;
  if (!table) return;
  const all = distinct(kernelsOf(network, profile.batch));
  const missing = verify && isAtHand ? missingKeys(table, all) : predict(table, network).missing;
  if (missing.length === 0) return;
  const kernels = all.filter(({ key }) => missing.includes(key));
  if (isAtHand)
    goal.table = await withTarget(profile, (target) => completed(target, table, { kernels }, onProgress));
  else if (budgetMs !== undefined) {
    const message = `The table of ${profile.name} has nothing near these kernels of the result, whose budget therefore counts as not met:\n${listSome(missing)}\nTo add them, run "profile-device --model" on its device.`;
    onProgress({ type: 'warning', message });
  }
}
