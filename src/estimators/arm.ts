import { InputError } from '../support/errors.js';
import { lossAt } from './evaluation.js';
import { checked, type Estimate, type Logits, type Noise, type Objective, type Values } from './objective.js';
import { sigmoid } from './relaxed-gates.js';
import { inside } from './sampling.js';

/**
 * Augment-REINFORCE-merge (Yin and Zhou, 2019, Eq. 4): (f(u > σ(−φ)) − f(u < σ(φ))) · (u − ½), from two evaluations
 * and no gradient. It is unbiased. A choice of two options is a gate that opens the second.
 */
export function arm(logits: Logits, noise: Noise, objective: Objective): Estimate {
  const { choices, gates } = checked(logits);
  const wide = choices.findIndex(({ length }) => length > 2);
  if (wide >= 0)
    throw new InputError(
      `ARM is for binary decisions, but choice ${wide} has ${choices[wide].length} options.`,
    );
  const binary = [...choices.map(([first, second = -Infinity]) => second - first), ...gates];
  const uniforms = binary.map(() => inside(noise));
  const shaped = (values: number[], pair: (value: number) => number[]): Values => ({
    choices: choices.map(({ length }, decision) => pair(values[decision]).slice(0, length)),
    gates: values.slice(choices.length),
  });
  const sampleOf = (isOpen: (uniform: number, logit: number) => boolean): Values =>
    shaped(
      binary.map((logit, index) => Number(isOpen(uniforms[index], logit))),
      (open) => [1 - open, open],
    );
  const antithetic = lossAt(
    objective,
    sampleOf((uniform, logit) => uniform > sigmoid(-logit)),
    false,
  );
  const loss = lossAt(
    objective,
    sampleOf((uniform, logit) => uniform < sigmoid(logit)),
    true,
  );
  const slopes = uniforms.map((uniform, index) =>
    Number.isFinite(binary[index]) ? (antithetic - loss) * (uniform - 0.5) : 0,
  );
  return { loss, gradient: shaped(slopes, (slope) => [-slope, slope]) };
}
