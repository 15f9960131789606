/** Between perturbed logits and a sample: the hard threshold, the tempered softmax, and the way back through that. */
import { argMax } from '../support/numbers.js';
import { gradientAt } from './evaluation.js';
import { checkPositive, weightedSum, type Estimate, type SmoothObjective, type Values } from './objective.js';
import { oneHot, probabilitiesOf } from './sampling.js';
import { softmaxGradient } from './softmax.js';

export function hardened({ choices, gates }: Values): Values {
  return {
    choices: choices.map((row) => oneHot(row.length, argMax(row))),
    gates: gates.map((logit) => Number(logit >= 0)),
  };
}

/**
 * The objective at softmax(logits / temperature), with its gradient by those logits. Straight through, it is taken
 * at the `hard` sample, and only differentiated as if it were the soft one.
 */
export function throughSoftmax(
  logits: Values,
  temperature: number,
  objective: SmoothObjective,
  { hard, isDrawn }: { hard?: Values; isDrawn: boolean },
): Estimate {
  checkPositive('temperature', temperature);
  const soft = probabilitiesOf(weightedSum([logits], [1 / temperature]));
  const { loss, gradient } = gradientAt(objective, hard ?? soft, { isDrawn });
  return {
    loss,
    gradient: {
      choices: soft.choices.map((row, decision) =>
        softmaxGradient(row, gradient.choices[decision]).map((slope) => slope / temperature),
      ),
      gates: soft.gates.map((open, gate) => (gradient.gates[gate] * open * (1 - open)) / temperature),
    },
  };
}
