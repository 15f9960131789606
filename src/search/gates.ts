/** Learns binary gates in the same backward pass as the weights. */
import type { Relaxed } from '../estimators/relaxed-gates.js';
import type { Assignment } from '../graph/ir.js';
import type { Random } from '../support/random.js';
import type { LayerMasks } from '../train/masking.js';
import type { Route } from '../train/trainer.js';
import type { GateState, Gating } from './gating.js';
import type { GateRule, Supernet } from './strategy.js';

const [BETA1, BETA2, EPSILON] = [0.9, 0.99, 1e-16];
/** Further out, a gate's slope is so small that it could never come back. */
const MOST_LOGIT = 7;

export function initialGates(rule: GateRule, count: number, random: Random): GateState {
  const zeros = (): Float32Array => new Float32Array(count);
  return { logits: zeros().map(() => rule.start(random)), means: zeros(), squares: zeros(), steps: zeros() };
}

/** One step of Adam, in place. A gate whose gradient is NaN is left alone. */
export function descend(
  { logits, means, squares, steps }: GateState,
  gradients: ArrayLike<number>,
  rate: number,
): void {
  for (let gate = 0; gate < logits.length; gate++) {
    const gradient = gradients[gate];
    if (Number.isNaN(gradient)) continue;
    const step = ++steps[gate];
    means[gate] += (1 - BETA1) * (gradient - means[gate]);
    squares[gate] += (1 - BETA2) * (gradient ** 2 - squares[gate]);
    const size = Math.sqrt(squares[gate] / (1 - BETA2 ** step)) + EPSILON;
    const moved = logits[gate] - (rate * means[gate]) / (1 - BETA1 ** step) / size;
    // Past the bound it only creeps, which keeps the order in which gates arrived there.
    logits[gate] = Math.abs(moved) <= MOST_LOGIT ? moved : logits[gate] + (moved - logits[gate]) / 100;
  }
}

/** The masks of these gates on the paths of `assignment`, which they never cut in two. */
export function masksOn(
  { gating, state }: { gating: Gating; state: GateState },
  open: Float32Array,
  assignment: Assignment,
): LayerMasks {
  return gating.masksOf(gating.connected?.(open, state.logits, assignment) ?? open);
}

export interface GateStep {
  gating: Gating;
  state: GateState;
  /** The mask of this step. */
  sample: Relaxed;
  /** Absent while the gates do not learn. */
  learning?: {
    rate: number;
    /** The slope of how far each gate is expected to be open. */
    slopes: Float32Array;
    /** What opening each gate adds to the loss, by way of the cost. */
    prices(assignment: Assignment): Float32Array;
  };
}

/** The supernet under one mask, as a step rule sees it. Its weight step also updates `state`. */
export function gated(supernet: Supernet, { gating, state, sample, learning }: GateStep): Supernet {
  const masked = (route: Route): Route => ({
    ...route,
    masks: masksOn({ gating, state }, sample.values, route.assignment),
  });
  return {
    graph: supernet.graph,
    score: (batch, route) => supernet.score(batch, masked(route)),
    differentiate(batch, route, wanted) {
      const result = supernet.differentiate(batch, masked(route), wanted);
      if (!learning || wanted.rate === undefined) return result;
      const prices = learning.prices(route.assignment);
      const byLogit = gating
        .gather(result.byMask)
        .map((byMask, gate) => byMask * sample.slopes[gate] + prices[gate] * learning.slopes[gate]);
      descend(state, byLogit, learning.rate);
      return result;
    },
  };
}
