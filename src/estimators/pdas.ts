/** PDAS, probabilistic model-based dynamic architecture search: a natural gradient from the ranks of a few samples. */
import { InputError } from '../support/errors.js';
import { clamp, mean, range, sum } from '../support/numbers.js';
import { checkedLoss, lossAt } from './evaluation.js';
import {
  checked,
  checkSamples,
  dot,
  weightedSum,
  type Logits,
  type Noise,
  type Objective,
  type Values,
} from './objective.js';
import { draw, probabilitiesOf } from './sampling.js';

/** It is JSON. */
export interface PdasState {
  /** θ: the probability of each option, and that each gate is open. Only an option that is ruled out has 0. */
  probabilities: Values;
  /** η, the step size. */
  rate: number;
  /** s of App. C, the recent updates in the Fisher metric. A choice has one entry less than it has options in play. */
  trail: Values;
  /** γ: what |s|² would be if the updates were noise. */
  gamma: number;
}

export interface PdasOptions {
  /** Evaluations of the objective. By default 2, which is the least. */
  samples?: number;
}

/** α: the signal that the step size is held at, as a multiple of the noise. */
const THRESHOLD = 1.5;
/** With fewer decisions than this, the paper's bounds would leave θ no room to move. */
const LEAST_DECISIONS = 3;

/** The entries of `row` for the options that have a chance. */
function inPlay(row: number[], chances: number[]): number[] {
  return row.filter((_, option) => chances[option] > 0);
}

/** K of each choice: its options in play. */
function sizesOf(choices: number[][]): number[] {
  return choices.map((chances) => inPlay(chances, chances).length);
}

/** Σ(K − 1). */
function freedomOf({ choices, gates }: Values): number {
  return sum(sizesOf(choices)) - choices.length + gates.length;
}

function largestRate(probabilities: Values): number {
  return 1 / Math.sqrt(Math.max(1, freedomOf(probabilities)));
}

/** App. B: no option falls below 1 / (D·(K − 1)), so each can still be drawn. Those with 0 in `allowed` stay out. */
function bounded({ choices, gates }: Values, allowed: number[][]): Values {
  const sizes = sizesOf(allowed);
  const decisions = Math.max(LEAST_DECISIONS, sizes.filter((size) => size > 1).length + gates.length);
  function projected(row: number[], decision: number): number[] {
    const size = sizes[decision];
    const least = size === 1 ? 0 : 1 / (decisions * (size - 1));
    const above = row.map((chance) => Math.max(0, chance - least));
    const share = (1 - size * least) / sum(above);
    return above.map((excess, option) => (allowed[decision][option] > 0 ? least + share * excess : 0));
  }
  return {
    choices: choices.map(projected),
    // For two options, the projection is a clamp.
    gates: gates.map((open) => clamp(open, 1 / decisions, 1 - 1 / decisions)),
  };
}

export function startPdas(logits: Logits): PdasState {
  const values = checked(logits);
  const allowed = values.choices.map((row) => row.map((logit) => Number(logit > -Infinity)));
  const probabilities = bounded(probabilitiesOf(values), allowed);
  const trail = {
    choices: sizesOf(allowed).map((size) => range(size - 1).fill(0)),
    gates: values.gates.map(() => 0),
  };
  return { probabilities, rate: largestRate(probabilities), trail, gamma: 0 };
}

/** 1 for the best quarter of the samples, −1 for the worst quarter. Equal losses share their utilities. */
function utilitiesOf(losses: number[]): number[] {
  const quarter = Math.ceil(losses.length / 4);
  const sorted = losses.toSorted((a, b) => a - b);
  const at = (rank: number): number => Number(rank < quarter) - Number(rank >= losses.length - quarter);
  return losses.map((loss) =>
    mean(
      range(losses.length)
        .filter((rank) => sorted[rank] === loss)
        .map(at),
    ),
  );
}

/** Aᵀ·direction, for the factor A of the Fisher matrix in Eq. 14. */
function whitened({ choices, gates }: Values, direction: Values): Values {
  function block(chances: number[], step: number[]): number[] {
    const [last, free] = [chances.at(-1)!, step.slice(0, -1)];
    const shared = sum(free) / (Math.sqrt(last) + last);
    return free.map(
      (value, option) => value / Math.sqrt(chances[option]) + shared * Math.sqrt(chances[option]),
    );
  }
  return {
    choices: choices.map((row, decision) =>
      block(inPlay(row, row), inPlay(direction.choices[decision], row)),
    ),
    gates: gates.map((open, gate) => direction.gates[gate] / Math.sqrt(open * (1 - open))),
  };
}

/** Eq. 4 within its bounds, and the step size of Eq. 13, from samples of `state` and their losses. */
export function updatedPdas(state: PdasState, samples: Values[], losses: number[]): PdasState {
  const { probabilities, rate, trail, gamma } = state;
  const utilities = utilitiesOf(losses.map(checkedLoss)).map((utility) => utility / samples.length);
  const direction = weightedSum([...samples, probabilities], [...utilities, -sum(utilities)]);
  // Tr(F·Cov) where utilities and samples are unrelated: half the freedom, for two samples.
  const spread =
    (2 * Math.ceil(samples.length / 4) * Math.max(1, freedomOf(probabilities))) / samples.length ** 2;
  const fresh = rate * (2 - rate);
  const nextTrail = weightedSum(
    [trail, whitened(probabilities, direction)],
    [1 - rate, Math.sqrt(fresh / spread)],
  );
  const nextGamma = (1 - rate) ** 2 * gamma + fresh;
  const adapted = rate * Math.exp(rate * (dot(nextTrail, nextTrail) / THRESHOLD - nextGamma));
  return {
    probabilities: bounded(weightedSum([probabilities, direction], [1, rate]), probabilities.choices),
    rate: Math.min(adapted, largestRate(probabilities)),
    trail: nextTrail,
    gamma: nextGamma,
  };
}

/** One update. It needs no gradient and no learning rate, and only the order of the losses counts. */
export function pdas(
  state: PdasState,
  noise: Noise,
  objective: Objective,
  { samples = 2 }: PdasOptions = {},
): { loss: number; state: PdasState } {
  checkSamples(samples, 2);
  if (!state?.probabilities)
    throw new InputError('The state must come from startPdas or from an earlier step.');
  const drawn = range(samples).map(() => draw(state.probabilities, noise));
  const losses = drawn.map((sample, index) => lossAt(objective, sample, index === samples - 1));
  return { loss: mean(losses), state: updatedPdas(state, drawn, losses) };
}
