/** Calls to an objective, whose answers are checked before an estimate is built on them. */
import { DivergenceError, InputError } from '../support/errors.js';
import type { Estimate, Objective, SmoothObjective, Values } from './objective.js';

export function checkMethod<Name extends string>(objective: Record<Name, unknown>, method: Name): void {
  if (typeof objective?.[method] !== 'function')
    throw new InputError(`This estimator needs an objective with the method ${method}(sample).`);
}

export function checkedLoss(loss: number): number {
  if (typeof loss !== 'number')
    throw new InputError(`The objective's loss must be a number, but its type is ${typeof loss}.`);
  if (!Number.isFinite(loss)) throw new DivergenceError(`The loss became ${loss}.`);
  return loss;
}

export function lossAt(objective: Objective, sample: Values, isDrawn: boolean): number {
  checkMethod(objective, 'loss');
  return checkedLoss(objective.loss(sample, isDrawn));
}

function checkLength(what: string, given: ArrayLike<unknown> | undefined, { length }: unknown[]): void {
  if (given?.length !== length)
    throw new InputError(
      `The objective's gradient has the wrong shape: it needs ${length} for the ${what}, and has ${given?.length ?? 'none'}.`,
    );
}

/** With `isSparse`, the gradient is only read where the sample is not 0, and may hold anything elsewhere. */
export function gradientAt(
  objective: SmoothObjective,
  sample: Values,
  { isDrawn, isSparse = false }: { isDrawn: boolean; isSparse?: boolean },
): Estimate {
  checkMethod(objective, 'lossAndGradient');
  const answer = objective.lossAndGradient(sample, isDrawn);
  if (!answer?.gradient) throw new InputError('lossAndGradient must return { loss, gradient }.');
  const loss = checkedLoss(answer.loss);
  const { choices = [], gates = [] } = answer.gradient;
  function checkRow(slopes: number[], values: number[], nameOf: (at: number) => string): void {
    const at = values.findIndex((value, i) => !Number.isFinite(slopes[i]) && !(isSparse && value === 0));
    if (at < 0) return;
    if (typeof slopes[at] === 'number')
      throw new DivergenceError(`The gradient by ${nameOf(at)} became ${slopes[at]}.`);
    throw new InputError(
      `The gradient by ${nameOf(at)} must be a number, but its type is ${typeof slopes[at]}.`,
    );
  }
  checkLength('choices', choices, sample.choices);
  checkLength('gates', gates, sample.gates);
  sample.choices.forEach((row, decision) => {
    checkLength(`options of choice ${decision}`, choices[decision], row);
    checkRow(choices[decision], row, (option) => `option ${option} of choice ${decision}`);
  });
  checkRow(gates, sample.gates, (gate) => `gate ${gate}`);
  return { loss, gradient: { choices, gates } };
}
