/** REBAR (Tucker et al., 2017): REINFORCE with a relaxed sample as its control variate. */
import { InputError } from '../support/errors.js';
import { argMax, clamp, sum } from '../support/numbers.js';
import { adamStep, NO_MOMENTS, type Moments } from './adam.js';
import { checkMethod, lossAt } from './evaluation.js';
import {
  checkCount,
  checked,
  checkFinite,
  checkPositive,
  dot,
  weightedSum,
  type Estimate,
  type Logits,
  type Noise,
  type Objective,
  type SmoothObjective,
  type Values,
} from './objective.js';
import { hardened, throughSoftmax } from './relaxation.js';
import { perturbed, probabilitiesOf } from './sampling.js';

/** What REBAR tunes as it goes. It is JSON. */
export interface RebarState {
  /** η, the weight of the control variate. */
  eta: number;
  temperature: number;
  /** The running means of the loss at the sample and at its relaxation, once there has been a step. */
  baselines?: { hard: number; soft: number };
  moments: { eta: Moments; temperature: Moments };
}

export interface RebarOptions {
  /** Adam's step for η and for the temperature's logarithm. By default 0.02; 0 holds both. */
  tuningRate?: number;
  /** The temperature is tuned at every so many steps, which take one more relaxed evaluation. By default 1. */
  temperatureEvery?: number;
}

/** Of App. G. A short memory would bias the steps, since these gradients have heavy tails. */
const BETA = 0.99999;
const BASELINE_DECAY = 0.9;
/** Of the temperature's logarithm, in the finite difference that stands for second derivatives of the objective. */
const NUDGE = 0.05;
const TEMPERATURES = [0.01, 100] as const;

export function startRebar({
  eta = 1,
  temperature = 0.5,
}: { eta?: number; temperature?: number } = {}): RebarState {
  checkFinite('eta', eta);
  checkPositive('temperature', temperature);
  return { eta, temperature, moments: { eta: NO_MOMENTS, temperature: NO_MOMENTS } };
}

/**
 * ∇f(σ(z)) − ∇f(σ(z̃)) by the logits, from the gradient by z. The noise of z̃ is coupled to that of z (App. G), so the
 * two are equal, and only their derivatives differ: those of the reparameterisations in App. C.
 */
function pathDifference(z: Values, probabilities: Values, byZ: Values): Values {
  return {
    choices: z.choices.map((row, decision) => {
      const top = row[argMax(row)];
      const byLogP = row.map((value, option) => byZ.choices[decision][option] * Math.exp(value - top));
      const total = sum(byLogP);
      return byLogP.map((slope, option) => slope - probabilities.choices[decision][option] * total);
    }),
    gates: z.gates.map((value, gate) => {
      const drawn = value >= 0 ? probabilities.gates[gate] : 1 - probabilities.gates[gate];
      return byZ.gates[gate] * (1 + drawn * Math.expm1(-Math.abs(value)));
    }),
  };
}

/**
 * Eq. 4: (f(b) − η·f(σ(z̃))) · ∇log p(b) + η·∇f(σ(z)) − η·∇f(σ(z̃)). It is unbiased at any η and temperature, so both
 * descend on the estimate's square, whose gradient is that of its variance (section 3.2). Pass the returned state on.
 */
export function rebar(
  logits: Logits,
  noise: Noise,
  objective: Objective & SmoothObjective,
  state: RebarState = startRebar(),
  { tuningRate = 0.02, temperatureEvery = 1 }: RebarOptions = {},
): Estimate & { state: RebarState } {
  const { eta, temperature, baselines, moments } = state;
  if (!moments) throw new InputError('The state must come from startRebar or from an earlier step.');
  checkFinite('eta', eta);
  if (!(tuningRate >= 0 && Number.isFinite(tuningRate)))
    throw new InputError(`tuningRate must be a number of 0 or more, not ${tuningRate}.`);
  checkCount('temperatureEvery', temperatureEvery, 1);
  checkMethod(objective, 'loss');
  const values = checked(logits);
  const [z, probabilities] = [perturbed(values, noise), probabilitiesOf(values)];
  const sample = hardened(z);
  const score = weightedSum([sample, probabilities], [1, -1]);
  function control(at: number): { loss: number; variate: Values } {
    const { loss, gradient } = throughSoftmax(z, at, objective, { isDrawn: false });
    const difference = pathDifference(z, probabilities, gradient);
    return { loss, variate: weightedSum([score, difference], [loss - (baselines?.soft ?? 0), -1]) };
  }
  const soft = control(temperature);
  // The first estimate has no baselines, and its size would slow the tuning for long.
  const isTuned = tuningRate > 0 && baselines !== undefined;
  const isDue = isTuned && moments.eta.steps % temperatureEvery === 0;
  const warmer = isDue ? control(temperature * Math.exp(NUDGE)) : undefined;
  const loss = lossAt(objective, sample, true);
  const gradient = weightedSum([score, soft.variate], [loss - (baselines?.hard ?? 0), -eta]);

  const followed = (mean: number | undefined, value: number): number =>
    mean === undefined ? value : value + BASELINE_DECAY * (mean - value);
  const next: RebarState = {
    ...state,
    baselines: { hard: followed(baselines?.hard, loss), soft: followed(baselines?.soft, soft.loss) },
  };
  if (!isTuned) return { loss, gradient, state: next };
  const along = dot(gradient, soft.variate);
  const byEta = adamStep(moments.eta, -2 * along, tuningRate, BETA);
  const byWarmth =
    warmer &&
    adamStep(
      moments.temperature,
      (-2 * eta * (dot(gradient, warmer.variate) - along)) / NUDGE,
      tuningRate,
      BETA,
    );
  return {
    loss,
    gradient,
    state: {
      ...next,
      eta: eta - byEta.fall,
      temperature: byWarmth ? clamp(temperature * Math.exp(-byWarmth.fall), ...TEMPERATURES) : temperature,
      moments: { eta: byEta.moments, temperature: byWarmth?.moments ?? moments.temperature },
    },
  };
}
