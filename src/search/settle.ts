/** Settles on one architecture after a search: by the costs, and then by the clock where there is one. */
import { widthsOf, type Masks } from '../graph/channels.js';
import { assign, deriveGraph } from '../graph/derive.js';
import type { Assignment, Graph, Network } from '../graph/ir.js';
import { survivors } from '../graph/survivors.js';
import { argMax, formatMs, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { AIMS } from './budget.js';
import {
  costAt,
  extremeMember,
  fullWidths,
  guessedAt,
  isOnPath,
  pathCosts,
  wholeCosts,
  type Cost,
  type Limit,
} from './cost.js';
import { termsAt } from './expected.js';
import { fitMasks } from './fit.js';
import { expectedWidths } from './gating.js';
import { repairAll } from './repair.js';
import type { Grid } from './widths.js';

/** A model that measures this close to its budget would be over it at the next drift of the machine. */
const SAFE_SHARE = 0.975;
/** Below this, the channels that were cut are worth taking back. */
const WASTEFUL_SHARE = 0.89;
const MOST_REPAIRS = 4;
const MOST_CORRECTIONS = 8;

export interface Settlement {
  space: Graph;
  /**
   * `measure` times a network on the limit's target. Where no channels are cut, a limit can be on another `space`
   * that has the same decisions.
   */
  limits: (Limit & { measure?: (network: Network) => Promise<number>; space?: Graph })[];
  logits: number[][];
  /** Present where channels are cut. `open` is how far each gate is expected to be open, if it was learned. */
  channels?: { grid: Grid; scores: Float32Array; open?: Float32Array };
  /** Whether to use up the budget, or only to keep it. */
  spend: boolean;
}

export interface Design {
  assignment: Assignment;
  masks?: Masks;
  network: Network;
  /** By each limit. */
  costs: number[];
}

/** The most probable paths within `limits`, at the widths that the gates expect. */
function choosePaths(
  { space, logits, channels, spend }: Settlement,
  limits: Settlement['limits'],
): Assignment {
  const open = channels?.open;
  const whole = limits.map(({ cost, budget, space: own = space }) => ({
    costs: wholeCosts(own, cost),
    low: spend ? AIMS[cost.unit].low * budget : 0,
    high: AIMS[cost.unit].high * budget,
  }));
  const cut = whole.map((each, index) => {
    const { cost } = limits[index];
    const terms = open && termsAt(space, channels.grid, cost, expectedWidths(space, open));
    return {
      ...each,
      low: 0,
      costs: terms ? pathCosts(space, cost, (term) => terms.get(term)!.value) : each.costs,
    };
  });
  const likeliest = channels && repairAll(cut, logits);
  // Channels can only grow back to the whole, so paths that are too cheap even then would leave budget unused.
  const isEnough = (options: number[]): boolean =>
    whole.some(({ costs, low }) => costAt(costs, options) >= low);
  const options = likeliest && isEnough(likeliest) ? likeliest : repairAll(whole, logits);
  return assign(space, (decision) => options[decision]);
}

function networkFor({ space }: Settlement['limits'][number], design: Omit<Design, 'costs'>): Network {
  return space ? deriveGraph(space, design.assignment) : design.network;
}

/** For a network with kernels that the table has no answer for. */
function roughCost(space: Graph, cost: Cost, { assignment, masks }: Omit<Design, 'costs'>): number {
  const widths = masks ? widthsOf(masks) : fullWidths(space);
  const alive = survivors(space, assignment, widths)!;
  return cost.terms
    .filter((term) => alive.has(term.output) && isOnPath(term, space, assignment))
    .reduce((total, term) => total + guessedAt(space, term, widths), cost.fixed);
}

/** The design within these budgets, by the costs alone. */
function designWithin(settlement: Settlement, budgets: number[]): Design {
  const { space, channels, spend } = settlement;
  const caps = channels?.open && !spend ? expectedWidths(space, channels.open) : undefined;
  const limits = settlement.limits.map((limit, index) => ({ ...limit, budget: budgets[index] }));
  const assignment = choosePaths(settlement, limits);
  const aims = limits.map(({ cost, budget }) => AIMS[cost.unit].high * budget);
  let [room, mayClose] = [aims, true];
  for (let attempt = 1; ; attempt++) {
    const masks =
      channels &&
      fitMasks(
        { graph: space, assignment, ...channels, mayClose, caps },
        limits.map(({ cost }, index) => ({ cost, budget: room[index] })),
      );
    const design = { assignment, masks, network: deriveGraph(space, assignment, masks) };
    const exact = limits.map((limit) => limit.cost.exact(networkFor(limit, design)));
    // A branch that goes can leave a kernel of a new kind. Only a target that is here can vouch for that.
    if (mayClose && exact.some((cost, index) => cost === null && !settlement.limits[index].measure)) {
      mayClose = false;
      continue;
    }
    const costs = exact.map(
      (cost, index) => cost ?? roughCost(limits[index].space ?? space, limits[index].cost, design),
    );
    if (!masks || attempt >= MOST_CORRECTIONS || costs.every((cost, index) => cost <= aims[index]))
      return { ...design, costs };
    room = room.map((each, index) => each * Math.min(1, aims[index] / costs[index]) ** attempt);
  }
}

/** By each limit, the least that any design was found to cost. */
export function leastCosts({ space, limits, channels }: Omit<Settlement, 'logits' | 'spend'>): number[] {
  return limits.map(({ cost, measure }) => {
    const assignment = extremeMember(space, cost, 'least');
    function least(mayClose: boolean): number {
      const masks =
        channels && fitMasks({ graph: space, assignment, ...channels, mayClose }, [{ cost, budget: 0 }]);
      const network = deriveGraph(space, assignment, masks);
      const isVouchedFor = measure !== undefined || !mayClose;
      return (
        cost.exact(network) ??
        (isVouchedFor ? roughCost(space, cost, { assignment, masks, network }) : least(false))
      );
    }
    return least(true);
  });
}

export async function settle(settlement: Settlement, onProgress: OnProgress): Promise<Design> {
  const { limits, channels, spend } = settlement;
  const budgets = limits.map(({ budget }) => budget);
  let design = designWithin(settlement, budgets);
  if (limits.every(({ measure }) => !measure)) return design;
  const tried: { design: Design; share: number }[] = [];
  for (const repairs of range(MOST_REPAIRS + 1)) {
    const measured = [...design.costs];
    for (const [index, limit] of limits.entries())
      if (limit.measure) measured[index] = await limit.measure(networkFor(limit, design));
    const shares = limits.map(({ measure }, index) => (measure ? measured[index] / budgets[index] : 0));
    const worst = argMax(shares);
    tried.push({ design, share: shares[worst] });
    const isWasteful = spend && channels !== undefined && shares[worst] < WASTEFUL_SHARE;
    if (repairs === MOST_REPAIRS || (shares[worst] <= SAFE_SHARE && !isWasteful)) break;
    const { costs } = design;
    design = designWithin(
      settlement,
      budgets.map((budget, index) => (budget * costs[index]) / measured[index]),
    );
    if (tried.some((each) => each.design.costs.join() === design.costs.join())) break;
    const message = `The architecture measures ${formatMs(measured[worst])}, where ${formatMs(costs[worst])} was predicted. Taking a ${isWasteful ? 'larger' : 'faster'} one.`;
    onProgress({ type: 'note', message });
  }
  // The one that uses the most of the budget and keeps it; failing that, the fastest.
  return tried[argMax(tried.map(({ share }) => (share <= SAFE_SHARE ? share : -share)))].design;
}
