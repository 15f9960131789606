/** Draws from logits. A draw takes its noise for the choices in order, and then for the gates. */
import { InputError } from '../support/errors.js';
import { range } from '../support/numbers.js';
import { categorical } from '../support/random.js';
import { sigmoid } from './relaxed-gates.js';
import type { Noise, Values } from './objective.js';
import { softmax } from './softmax.js';

export function oneHot(size: number, option: number): number[] {
  return range(size).map((index) => Number(index === option));
}

export function probabilitiesOf({ choices, gates }: Values): Values {
  return { choices: choices.map(softmax), gates: gates.map(sigmoid) };
}

/** Uniform in (0, 1), so that its logarithms are finite and no option without a chance is drawn. */
export function inside(noise: Noise): number {
  const uniform = noise.uniform();
  if (!(uniform >= 0 && uniform < 1))
    throw new InputError(`The noise must be at least 0 and below 1, not ${uniform}.`);
  return uniform || Number.EPSILON / 4;
}

/** One uniform number for each decision. */
export function draw({ choices, gates }: Values, noise: Noise): Values {
  return {
    choices: choices.map((row) => oneHot(row.length, categorical(row, inside(noise)))),
    gates: gates.map((probability) => Number(inside(noise) < probability)),
  };
}

export function gumbel(noise: Noise): number {
  return -Math.log(-Math.log(inside(noise)));
}

/** Gumbel noise on each option, and logistic noise on each gate. The largest option, or a positive gate, is a draw. */
export function perturbed({ choices, gates }: Values, noise: Noise): Values {
  return {
    choices: choices.map((row) => row.map((logit) => logit + gumbel(noise))),
    gates: gates.map((logit) => {
      const uniform = inside(noise);
      return logit + Math.log(uniform / (1 - uniform));
    }),
  };
}
