/** What all estimators take and give. Each estimates the gradient of E[loss] by the logits of discrete decisions. */
import { InputError } from '../support/errors.js';
import { largest } from './softmax.js';

/** A number for each option of each choice, and for each binary gate: logits, a sample, or a gradient. */
export interface Values {
  choices: number[][];
  gates: number[];
}

/** A choice is drawn from the softmax of its logits, where −∞ rules an option out. A gate opens with their sigmoid. */
export type Logits = Partial<Values>;

/** The source of all noise. */
export interface Noise {
  /** Uniform in [0, 1). */
  uniform(): number;
}

/**
 * A function of a sample: one-hot choices and gates of 0 or 1, or their relaxations. `isDrawn` marks the one
 * evaluation at the sample itself, which comes last: the place to update any other parameters.
 */
export interface Objective {
  loss(sample: Values, isDrawn: boolean): number;
}

export interface SmoothObjective {
  lossAndGradient(sample: Values, isDrawn: boolean): Estimate;
}

export interface Estimate {
  loss: number;
  gradient: Values;
}

/** Fills in the kind of decision that is left out, and refuses logits that give no distribution. */
export function checked(logits: Logits): Values {
  const isRecord = typeof logits === 'object' && logits !== null && !(Symbol.iterator in logits);
  const { choices = [], gates = [] } = isRecord ? logits : {};
  if (!isRecord || !Array.isArray(choices) || ![...choices, gates].every((row) => Array.isArray(row)))
    throw new InputError('The logits must be { choices: number[][], gates: number[] }, in plain arrays.');
  const choice = choices.findIndex((row) => !Number.isFinite(largest(row)));
  if (choice >= 0)
    throw new InputError(`Choice ${choice} needs a finite logit, and none that is NaN or Infinity.`);
  const gate = gates.findIndex((logit) => !Number.isFinite(logit));
  if (gate >= 0) throw new InputError(`The logit of gate ${gate} must be finite, not ${gates[gate]}.`);
  return { choices, gates };
}

export function checkFinite(name: string, value: number): void {
  if (!Number.isFinite(value)) throw new InputError(`${name} must be a finite number, not ${value}.`);
}

export function checkPositive(name: string, value: number): void {
  if (!(value > 0 && Number.isFinite(value)))
    throw new InputError(`${name} must be a number above 0, not ${value}.`);
}

export function checkCount(name: string, value: number, least: number): void {
  if (!Number.isInteger(value) || value < least)
    throw new InputError(`${name} must be a whole number of ${least} or more, not ${value}.`);
}

export function checkSamples(samples: number, least: number): void {
  checkCount('samples', samples, least);
}

/** Σ factor × values. */
export function weightedSum(parts: Values[], factors: number[]): Values {
  const summed = (rows: number[][]): number[] =>
    rows[0].map((_, at) => {
      let total = 0;
      for (let part = 0; part < rows.length; part++) total += factors[part] * rows[part][at];
      return total;
    });
  return {
    choices: parts[0].choices.map((_, decision) => summed(parts.map(({ choices }) => choices[decision]))),
    gates: summed(parts.map(({ gates }) => gates)),
  };
}

export function dot(a: Values, b: Values): number {
  const along = (x: number[], y: number[]): number => x.reduce((total, value, i) => total + value * y[i], 0);
  return along(a.choices.flat(), b.choices.flat()) + along(a.gates, b.gates);
}
