/** Steers λ in loss = task loss + λ · E[cost] / budget, so that the user gives only the budget. */
import { z } from 'zod';
import { clamp } from '../support/numbers.js';

export const controllerSchema = z.strictObject({ lambda: z.number(), integral: z.number() });
export type Controller = z.infer<typeof controllerSchema>;

export const INITIAL_CONTROLLER: Controller = { lambda: 0, integral: 0 };

/** λ for each unit of error. Logits integrate λ, so without this term the cost would oscillate. */
const PROPORTIONAL_GAIN = 4;
/** What a unit of error adds to λ over a whole search, however many steps that has. */
const INTEGRAL_GAIN = 20;
const LARGEST_ERROR = 0.5;
/** The set point moves from the start to the aim over this share of the search, so early noise decides little. */
const RAMP_SHARE = 0.6;

export interface Course {
  /** A load is the expected cost over the one that is aimed at. */
  startLoad: number;
  steps: number;
}

/** Whether the set point has come all the way to the aim. */
export function hasArrived(step: number, { steps }: Course): boolean {
  return step >= RAMP_SHARE * steps;
}

/**
 * One step of a proportional-integral controller. λ can turn negative: a short search favours paths that learn
 * fast, and would leave budget unused that a longer training puts to use.
 */
export function steer(
  { integral }: Controller,
  load: number,
  step: number,
  { startLoad, steps }: Course,
): Controller {
  const setPoint = startLoad + (1 - startLoad) * Math.min(1, (step + 1) / (RAMP_SHARE * steps));
  const error = clamp(load / setPoint - 1, -LARGEST_ERROR, LARGEST_ERROR);
  const summed = integral + (INTEGRAL_GAIN * error) / steps;
  return { integral: summed, lambda: summed + PROPORTIONAL_GAIN * error };
}
