import { InputError } from '../support/errors.js';
import { checked, type Estimate, type Logits, type Noise, type SmoothObjective } from './objective.js';
import { throughSoftmax } from './relaxation.js';
import { draw, probabilitiesOf } from './sampling.js';
import { largest, logSumExp } from './softmax.js';

export interface GstOptions {
  /** By default 1. */
  temperature?: number;
  /** The least lead of the drawn option's logit: by default 1, or the mean lead under Gumbel noise. */
  gap?: number | 'expected';
  /** By default the objective gets the one-hot sample. With `false`, it gets the soft one. */
  hard?: boolean;
}

/** Lemma 1: −log(1 − p) / p, from the logits, so that it stays finite where p rounds to 0 or 1. */
function expectedGap(row: number[], drawn: number): number {
  const others = row.with(drawn, -Infinity);
  if (others.every((logit) => logit === -Infinity)) return 1;
  const lead = row[drawn] - logSumExp(others);
  const softplus = Math.max(lead, 0) + Math.log1p(Math.exp(-Math.abs(lead)));
  return softplus === 0 ? 1 : softplus / -Math.expm1(-softplus);
}

/** logits + m₁ − m₂. Eq. 17 lifts the drawn option to the top, and Eq. 18 lowers the others to a gap below it. */
function gapped(row: number[], drawn: number, gap: number | 'expected'): number[] {
  const top = largest(row);
  const ceiling = top - (gap === 'expected' ? expectedGap(row, drawn) : gap);
  return row.map((logit, option) => (option === drawn ? top : Math.min(logit, ceiling)));
}

/**
 * Gapped straight-through (Fan et al., 2022, Alg. 1): the noise only picks the sample, and the surrogate follows from
 * that. No gradient passes through the perturbations. It is biased. A gate is a choice between logits of 0 and its own.
 */
export function gappedStraightThrough(
  logits: Logits,
  noise: Noise,
  objective: SmoothObjective,
  { temperature = 1, gap = 1, hard = true }: GstOptions = {},
): Estimate {
  if (gap !== 'expected' && !(gap >= 0 && Number.isFinite(gap)))
    throw new InputError(`gap must be a number of 0 or more, or "expected", not ${gap}.`);
  const { choices, gates } = checked(logits);
  const sample = draw(probabilitiesOf({ choices, gates }), noise);
  const moved = {
    choices: choices.map((row, decision) => gapped(row, sample.choices[decision].indexOf(1), gap)),
    gates: gates.map((logit, gate) => {
      const [closed, open] = gapped([0, logit], sample.gates[gate], gap);
      return open - closed;
    }),
  };
  return throughSoftmax(moved, temperature, objective, { hard: hard ? sample : undefined, isDrawn: true });
}
