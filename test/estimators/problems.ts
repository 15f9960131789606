/** Objectives, exact gradients and statistics, written without the estimators' own arithmetic. */
import type { Noise, Values } from '../../src/estimators/index.js';
import { Random } from '../../src/support/random.js';

/** `TRIMTAB_TEST_SEED` gives every test other noise. None may depend on its value. */
export const noiseOf = (...stream: (number | string)[]) =>
  new Random(process.env.TRIMTAB_TEST_SEED ?? '0', ...stream);

/** Gives these numbers in order, and no more. */
export function replay(uniforms: number[]): Noise {
  let next = 0;
  return {
    uniform() {
      if (next === uniforms.length) throw new Error('The noise has run out.');
      return uniforms[next++];
    },
  };
}

export const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));
export const total = (xs: number[]) => xs.reduce((a, b) => a + b, 0);
export const inner = (xs: number[], ys: number[]) => xs.reduce((a, x, i) => a + x * ys[i], 0);
export const logistic = (x: number) => 1 / (1 + Math.exp(-x));
export const unit = (size: number, at: number) => times(size, (i) => Number(i === at));

export function normalised(logits: number[], temperature = 1): number[] {
  const weights = logits.map((logit) => Math.exp(logit / temperature));
  return weights.map((weight) => weight / total(weights));
}

/** The option whose stretch of the cumulative distribution holds `uniform`. */
export const picked = (chances: number[], uniform: number) =>
  chances.findIndex((_, option) => uniform < total(chances.slice(0, option + 1)));

export const flat = ({ choices, gates }: Values): number[] => ([] as number[]).concat(...choices, gates);

export function shapedAs({ choices, gates }: Values, xs: number[]): Values {
  let next = 0;
  return { choices: choices.map((row) => row.map(() => xs[next++])), gates: gates.map(() => xs[next++]) };
}

/** By central differences. */
export function derivative(f: (xs: number[]) => number, at: number[], step = 1e-5): number[] {
  return at.map((x, i) => (f(at.with(i, x + step)) - f(at.with(i, x - step))) / (2 * step));
}

export const byLogits = (f: (logits: Values) => number, logits: Values) =>
  derivative((xs) => f(shapedAs(logits, xs)), flat(logits));

export function objectiveOf(f: (xs: number[]) => number, slopes = (xs: number[]) => derivative(f, xs)) {
  return {
    loss: (sample: Values) => f(flat(sample)),
    lossAndGradient(sample: Values) {
      const xs = flat(sample);
      return { loss: f(xs), gradient: shapedAs(sample, slopes(xs)) };
    },
  };
}

const A = [0.9, -1.3, 0.4, 1.7, -0.6, 1.1, -0.8, 0.5];
const B = [-0.5, 0.8, 1.2, -0.3, 0.7, -1.0, 0.6, 0.9];

/** Of up to 8 values. It ties all decisions together, and curves enough to show the bias of a relaxation. */
export const curved = objectiveOf(
  (xs) => Math.sin(2 * inner(xs, A)) + (inner(xs, B) - 0.3) ** 2,
  (xs) => xs.map((_, i) => 2 * A[i] * Math.cos(2 * inner(xs, A)) + 2 * B[i] * (inner(xs, B) - 0.3)),
);

/** Σ (x − target)². */
export const distanceTo = (targets: number[]) =>
  objectiveOf(
    (xs) => total(xs.map((x, i) => (x - targets[i]) ** 2)),
    (xs) => xs.map((x, i) => 2 * (x - targets[i])),
  );

/** Every sample, with its probability. */
export function outcomes({ choices, gates }: Values): { xs: number[]; chance: number }[] {
  const decisions = [
    ...choices.map((row) => normalised(row).map((chance, at) => ({ xs: unit(row.length, at), chance }))),
    ...gates.map((logit) => [0, 1].map((open) => ({ xs: [open], chance: logistic(open ? logit : -logit) }))),
  ];
  return decisions.reduce((heads, tails) =>
    heads.flatMap((a) => tails.map((b) => ({ xs: [...a.xs, ...b.xs], chance: a.chance * b.chance }))),
  );
}

export function exactGradient(logits: Values, objective: { loss(sample: Values): number }): number[] {
  const expected = (at: Values) =>
    total(outcomes(at).map(({ xs, chance }) => chance * objective.loss(shapedAs(at, xs))));
  return byLogits(expected, logits);
}

/** Of many estimates: the mean and its standard error by logit, and the variance summed over the logits. */
export function statistics(count: number, estimate: () => { gradient: Values }) {
  const rows = times(count, () => flat(estimate().gradient));
  const means = rows[0].map((_, i) => total(rows.map((row) => row[i])) / count);
  const variances = means.map((mean, i) => total(rows.map((row) => (row[i] - mean) ** 2)) / (count - 1));
  return { means, errors: variances.map((value) => Math.sqrt(value / count)), variance: total(variances) };
}

/**
 * The confidence bound, in standard errors. By the normal approximation, one mean of an unbiased estimator strays
 * further with a chance of 6e-7, and any of the few hundred in these tests with a chance below 1 in 1,000.
 */
export const BOUND = 5;

/** How many standard errors the worst mean lies from the exact gradient, which is itself good to 1e-9. */
export function deviation({ means, errors }: ReturnType<typeof statistics>, exact: number[]): number {
  return Math.max(...means.map((mean, i) => Math.abs(mean - exact[i]) / (errors[i] + 1e-9)));
}

/** The largest difference: NaN where either has one, or where the lengths differ. */
export function distance(xs: number[], ys: number[]): number {
  return xs.length === ys.length ? Math.max(...xs.map((x, i) => Math.abs(x - ys[i]))) : NaN;
}

export const MIXED: Values = {
  choices: [
    [0.3, -0.9, 1.1],
    [-0.4, 0.6],
  ],
  gates: [0.8, -1.5],
};
