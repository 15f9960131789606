import { clamp } from '../support/numbers.js';
import {
  checked,
  checkFinite,
  checkPositive,
  type Estimate,
  type Logits,
  type Noise,
  type SmoothObjective,
} from './objective.js';
import { hardened, throughSoftmax } from './relaxation.js';
import { perturbed } from './sampling.js';

export interface GumbelOptions {
  /** By default 1. */
  temperature?: number;
  /** Straight-through: the objective gets the one-hot sample. By default it gets the soft one. */
  hard?: boolean;
}

/** Gumbel-softmax (Jang, Gu and Poole, 2017, Eq. 2 and section 2.2): through softmax((logits + g) / τ). It is biased. */
export function gumbelSoftmax(
  logits: Logits,
  noise: Noise,
  objective: SmoothObjective,
  { temperature = 1, hard = false }: GumbelOptions = {},
): Estimate {
  const noisy = perturbed(checked(logits), noise);
  return throughSoftmax(noisy, temperature, objective, {
    hard: hard ? hardened(noisy) : undefined,
    isDrawn: true,
  });
}

/** The temperature after this share of a run: an exponential decay, as in the paper's section 4.2. */
export function annealed(first: number, last: number, progress: number): number {
  checkPositive('The first temperature', first);
  checkPositive('The last temperature', last);
  checkFinite('progress', progress);
  return first * (last / first) ** clamp(progress, 0, 1);
}
