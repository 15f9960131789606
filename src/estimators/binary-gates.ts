/** The gradient-based estimator of ProxylessNAS (Cai, Zhu and Han, 2019, section 3.2.1). */
import { range } from '../support/numbers.js';
import type { Random } from '../support/random.js';
import { logSumExp, softmax, softmaxGradient } from './softmax.js';

/** How many paths of a decision take part in one step. */
export const PATH_MODES = ['two', 'all'] as const;
export type PathMode = (typeof PATH_MODES)[number];

export interface Objective {
  /** With gate `open[d]` of each decision open: the loss, and its gradient by the gates `options[d]`. */
  lossAndGradient(open: number[], options: number[][]): { loss: number; gradients: number[][] };
}

export interface GateEstimate {
  loss: number;
  /** By decision: the options that took part, as if the others did not exist. */
  options: number[][];
  /** ∂loss/∂logit for each of those options. */
  gradients: number[][];
}

function samplePair(logits: number[], random: Random): number[] {
  const first = random.categorical(softmax(logits));
  return [first, random.categorical(softmax(logits.with(first, -Infinity)))];
}

export function pick<T>(values: readonly T[], options: number[]): T[] {
  return options.map((option) => values[option]);
}

/** Eq. 4: ∂L/∂αᵢ ≈ Σⱼ ∂L/∂gⱼ · pⱼ(δᵢⱼ − pᵢ), with the binary gates g drawn from p. */
export function binaryGateGradient(
  logits: number[][],
  random: Random,
  objective: Objective,
  paths: PathMode,
): GateEstimate {
  const options = logits.map((row) =>
    paths === 'two' && row.length > 2 ? samplePair(row, random) : range(row.length),
  );
  const probabilities = logits.map((row, decision) => softmax(pick(row, options[decision])));
  const open = probabilities.map((row, decision) => options[decision][random.categorical(row)]);
  const { loss, gradients } = objective.lossAndGradient(open, options);
  return {
    loss,
    options,
    gradients: gradients.map((row, decision) => softmaxGradient(probabilities[decision], row)),
  };
}

/** Gives `options` their `updated` logits, shifted so that every other option keeps its probability. */
export function rescaled(logits: number[], options: number[], updated: number[]): number[] {
  const shift = logSumExp(pick(logits, options)) - logSumExp(updated);
  return logits.map((logit, option) =>
    options.includes(option) ? updated[options.indexOf(option)] + shift : logit,
  );
}
