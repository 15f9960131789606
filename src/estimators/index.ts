/** `trimtab/estimators`: gradient estimators for discrete decisions, as pure functions that know nothing of networks. */
import { Random } from '../support/random.js';
import { checkFinite, type Noise } from './objective.js';

/** The same seed gives the same noise. */
export function seeded(seed: number): Noise {
  checkFinite('seed', seed);
  return new Random(seed, 'estimators');
}

export { DivergenceError, InputError } from '../support/errors.js';
export { arm } from './arm.js';
export { gappedStraightThrough, type GstOptions } from './gst.js';
export { annealed, gumbelSoftmax, type GumbelOptions } from './gumbel.js';
export type { Estimate, Logits, Noise, Objective, SmoothObjective, Values } from './objective.js';
export { pdas, startPdas, type PdasOptions, type PdasState } from './pdas.js';
export { rebar, startRebar, type RebarOptions, type RebarState } from './rebar.js';
export { reinforce, type ReinforceOptions } from './reinforce.js';
export { maskedSoftmax, sparseMixer, type SparseMixerOptions } from './sparse-mixer.js';
