/** SparseMixer (Liu, Gao and Chen, 2023): the gradient of a routing, from the one expert that runs. */
import { InputError } from '../support/errors.js';
import { categorical } from '../support/random.js';
import { gradientAt } from './evaluation.js';
import {
  checked,
  weightedSum,
  type Estimate,
  type Logits,
  type Noise,
  type SmoothObjective,
  type Values,
} from './objective.js';
import { inside } from './sampling.js';
import { largest, softmax } from './softmax.js';

export const MIXER_RULES = ['mixed', 'first-order', 'mid-point'] as const;

export interface SparseMixerOptions {
  /** By default `mixed`: first-order where the likeliest expert is drawn, and mid-point elsewhere (section 3.4). */
  rule?: (typeof MIXER_RULES)[number];
  /** r of the masked softmax: by default 0.1. From 1 on, nothing is masked. */
  jitter?: number;
}

function checkJitter(jitter: number): void {
  if (!(jitter >= 0)) throw new InputError(`jitter must be a number of 0 or more, not ${jitter}.`);
}

/**
 * Section 3.5: an expert further below the top than r · (|top| + |its logit|) has no chance. Unlike a softmax, this
 * depends on the logits' common level, and masks all but the top one near 0.
 */
export function maskedSoftmax(row: readonly number[], jitter = 0.1): number[] {
  checkJitter(jitter);
  checked({ choices: [[...row]] });
  if (jitter >= 1) return softmax(row);
  const top = largest(row);
  const isNear = (logit: number): boolean => top - logit <= jitter * (Math.abs(top) + Math.abs(logit));
  return softmax(row.map((logit) => (isNear(logit) ? logit : -Infinity)));
}

/**
 * For a loss g(π_D · f_D). The sample holds the drawn expert's weight, which is π_D, or half of it under the mid-point
 * rule. The others have 0, and the objective's gradient by them is not read. A gate is an expert beside one that
 * gives nothing, and is not masked. `routing` estimates ∇₀ of Eq. 2, the part that moves the odds of the experts;
 * `gradient` adds ∇₁, the part through the factor π_D, taken at the same point. Both are biased.
 */
export function sparseMixer(
  logits: Logits,
  noise: Noise,
  objective: SmoothObjective,
  { rule = 'mixed', jitter = 0.1 }: SparseMixerOptions = {},
): Estimate & { routing: Values } {
  if (!MIXER_RULES.includes(rule))
    throw new InputError(`rule must be one of ${MIXER_RULES.join(', ')}, not "${rule}".`);
  checkJitter(jitter);
  const { choices, gates } = checked(logits);
  function routed(chances: number[]): { weights: number[]; slopes: number[]; drawn: number } {
    const drawn = categorical(chances, inside(noise));
    const own = chances[drawn];
    const isHalved = rule === 'mid-point' || (rule === 'mixed' && own < largest(chances));
    return {
      drawn,
      weights: chances.map((_, option) => (option !== drawn ? 0 : isHalved ? own / 2 : own)),
      // ∂π_D/∂logits. The mid-point rule's factor of 2 cancels the half in the weight.
      slopes: chances.map((chance, option) => own * (Number(option === drawn) - chance)),
    };
  }
  const paths = choices.map((row) => routed(maskedSoftmax(row, jitter)));
  const switches = gates.map((logit) => routed(softmax([logit, 0])));
  const { loss, gradient } = gradientAt(
    objective,
    { choices: paths.map(({ weights }) => weights), gates: switches.map(({ weights }) => weights[0]) },
    { isDrawn: true, isSparse: true },
  );
  const routing = {
    choices: paths.map(({ slopes, drawn }, d) => slopes.map((slope) => slope * gradient.choices[d][drawn])),
    gates: switches.map(({ slopes, drawn }, gate) => (drawn === 0 ? slopes[0] * gradient.gates[gate] : 0)),
  };
  return { loss, routing, gradient: weightedSum([routing], [2]) };
}
