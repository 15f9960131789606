/** Settles on one architecture after a search: by the costs, and then by the clock where there is one. */
import { channelsOf, widthsOf, type Masks } from '../graph/channels.js';
import { assign, deriveGraph } from '../graph/derive.js';
import type { Assignment, Graph, Network } from '../graph/ir.js';
import { survivors } from '../graph/survivors.js';
import { argMax, range } from '../support/numbers.js';
import type { OnProgress } from '../support/progress.js';
import { allocateMasks } from './allocate.js';
import type { Beliefs } from './beliefs.js';
import { AIMS, settleByClock, type Budget } from './budget.js';
import {
  costAt,
  extremeMember,
  fullWidths,
  guessedAt,
  isOnPath,
  pathCosts,
  wholeCosts,
  type Cost,
} from './cost.js';
import { termsAt } from './expected.js';
import { fitMasks } from './fit.js';
import { channelGating, expectedWidths } from './gating.js';
import { repairAll } from './repair.js';
import type { Grid } from './widths.js';

/** A model that measures this close to its budget would be over it at the next drift of the machine. */
export const SAFE_SHARE = 0.975;
/** Below this, the channels that were cut are worth taking back. */
const WASTEFUL_SHARE = 0.89;
const MOST_CORRECTIONS = 8;

export interface Settlement {
  space: Graph;
  budgets: Budget<Cost>[];
  logits: number[][];
  /**
   * Present where channels are cut. `open` is how far each gate is expected to be open, if it was learned. `errors` is
   * what each width of each group costs the outputs, if that was surveyed.
   */
  channels?: { grid: Grid; scores: Float32Array; open?: Float32Array; errors?: number[][] };
  /** Whether to use up the budget, or only to keep it. */
  spend: boolean;
}

export interface Design {
  assignment: Assignment;
  masks?: Masks;
  network: Network;
  /** By each budget. */
  costs: number[];
  /** It is the fastest that was timed, and still over a budget. */
  isOver?: boolean;
}

/** The most probable paths within `budgets`, at the widths that the gates expect. */
function choosePaths({ space, logits, channels, spend }: Settlement, budgets: Budget<Cost>[]): Assignment {
  const open = channels?.open;
  const whole = budgets.map(({ cost, amount, space: own = space }) => ({
    costs: wholeCosts(own, cost),
    low: spend ? AIMS[cost.unit].low * amount : 0,
    high: AIMS[cost.unit].high * amount,
  }));
  const cut = whole.map((each, index) => {
    const { cost } = budgets[index];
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

function networkOf(design: Omit<Design, 'costs'>, { space }: Budget): Network {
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
export function designWithin(settlement: Settlement, budgets = settlement.budgets): Design {
  const { space, channels, spend } = settlement;
  const caps = channels?.open && !spend ? expectedWidths(space, channels.open) : undefined;
  const assignment = choosePaths(settlement, budgets);
  const aims = budgets.map(({ cost, amount }) => AIMS[cost.unit].high * amount);
  let [room, mayClose] = [aims, true];
  for (let attempt = 1; ; attempt++) {
    const fitting = channels && { graph: space, assignment, ...channels, mayClose, caps };
    const within = budgets.map(({ cost }, index) => ({ cost, amount: room[index] }));
    const masks = fitting?.errors
      ? allocateMasks(fitting, fitting.errors, within)
      : fitting && fitMasks(fitting, within);
    const design = { assignment, masks, network: deriveGraph(space, assignment, masks) };
    const exact = budgets.map((budget) => budget.cost.exact(networkOf(design, budget)));
    // A branch that goes can leave a kernel of a new kind. Only a target that is here can vouch for that.
    if (mayClose && exact.some((cost, index) => cost === null && !budgets[index].measure)) {
      mayClose = false;
      continue;
    }
    const costs = exact.map(
      (cost, index) => cost ?? roughCost(budgets[index].space ?? space, budgets[index].cost, design),
    );
    if (!masks || attempt >= MOST_CORRECTIONS || costs.every((cost, index) => cost <= aims[index]))
      return { ...design, costs };
    room = room.map((each, index) => each * Math.min(1, aims[index] / costs[index]) ** attempt);
  }
}

/** By each budget, the least that any design was found to cost. */
export function leastCosts({ space, budgets, channels }: Omit<Settlement, 'logits' | 'spend'>): number[] {
  return budgets.map(({ cost, measure }) => {
    const assignment = extremeMember(space, cost, 'least');
    function least(mayClose: boolean): number {
      const masks =
        channels && fitMasks({ graph: space, assignment, ...channels, mayClose }, [{ cost, amount: 0 }]);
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

export function settle(settlement: Settlement, onProgress: OnProgress): Promise<Design> {
  const { budgets, channels, spend } = settlement;
  const propose = (corrections: number[]): Design =>
    designWithin(
      settlement,
      budgets.map((budget, index) => ({ ...budget, amount: budget.amount / corrections[index] })),
    );
  const low = spend && channels ? WASTEFUL_SHARE : 0;
  return settleByClock(budgets, { propose, networkOf, low, high: SAFE_SHARE }, onProgress);
}

/** The most probable option of each choice and the gates that are more likely open, whatever they cost. */
export function likeliest(graph: Graph, { choices, gates }: Beliefs): Pick<Design, 'assignment' | 'masks'> {
  const assignment = assign(graph, (decision) => argMax(choices[decision]));
  if (!gates) return { assignment };
  const open = channelGating(graph).connected!(gates.map(Math.sign), gates, assignment);
  const masks = channelsOf(graph).groups.map(({ offset, size }) =>
    range(size).filter((gate) => open[offset + gate] > 0),
  );
  return { assignment, masks };
}
