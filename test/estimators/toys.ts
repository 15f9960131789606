/** The toy problems, shared by their tests and by `figures.ts`. */
import {
  arm,
  gappedStraightThrough,
  gumbelSoftmax,
  rebar,
  reinforce,
  startRebar,
  type Values,
} from '../../src/estimators/index.js';
import { distanceTo, inner, logistic, noiseOf, objectiveOf, statistics, times, total } from './problems.js';

const EVEN = { gates: [0] };

/** The probability of one gate after 5,000 steps of Adam at a rate of 0.01, from one half. */
function descended(slopeAt: (logits: { gates: number[] }) => { gradient: Values }): number {
  let [logit, first, second] = [0, 0, 0];
  for (let step = 1; step <= 5000; step++) {
    const [slope] = slopeAt({ gates: [logit] }).gradient.gates;
    first = 0.9 * first + 0.1 * slope;
    second = 0.999 * second + 0.001 * slope ** 2;
    logit -= (0.01 * first) / (1 - 0.9 ** step) / (Math.sqrt(second / (1 - 0.999 ** step)) + 1e-8);
  }
  return logistic(logit);
}

/** Where each estimator leaves p on E[(b − 0.45)²], whose optimum is p = 0. */
export function finalProbabilities(run = 0) {
  const [noise, objective] = [noiseOf('descent', run), distanceTo([0.45])];
  const relaxed = (temperature: number) =>
    descended((logits) => gumbelSoftmax(logits, noise, objective, { temperature }));
  let state = startRebar();
  return {
    rebar: descended((logits) => {
      const estimate = rebar(logits, noise, objective, state);
      state = estimate.state;
      return estimate;
    }),
    relaxedAtHalf: relaxed(0.5),
    relaxedAtOne: relaxed(1),
  };
}

/** On E[(b − p0)²], at p = ½. */
export function armVariances(p0: number, count: number) {
  const [noise, objective] = [noiseOf('arm', p0), distanceTo([p0])];
  return {
    arm: statistics(count, () => arm(EVEN, noise, objective)).variance,
    reinforce: statistics(count, () => reinforce(EVEN, noise, objective)).variance,
    reinforceOfTwo: statistics(count, () => reinforce(EVEN, noise, objective, { samples: 2 })).variance,
  };
}

/** The paper's setting in small: choices feed a fixed linear decoder of 12 binary pixels, under cross-entropy. */
function decoder(inputs: number) {
  const weights = times(12, (pixel) => times(inputs, (i) => Math.sin((1 + pixel * inputs + i) ** 2)));
  const signed = weights.map((row, pixel) => row.map((weight) => (pixel % 2 ? weight : -weight)));
  return objectiveOf(
    (xs) => total(signed.map((row) => -Math.log(logistic(inner(row, xs))))),
    (xs) => {
      const misses = signed.map((row) => logistic(-inner(row, xs)));
      return xs.map((_, i) => signed.reduce((slope, row, pixel) => slope - misses[pixel] * row[i], 0));
    },
  );
}

export const GST_PROBLEMS = {
  decoder: {
    logits: { choices: times(4, (d) => times(10, (i) => Math.sin(10 * d + i))) },
    objective: decoder(40),
  },
  gate: { logits: EVEN, objective: distanceTo([0.45]) },
  choice: { logits: { choices: [times(10, Math.sin)] }, objective: distanceTo(times(10, (i) => i / 45)) },
};

export function gstVariances(problem: keyof typeof GST_PROBLEMS, temperature: number, count: number) {
  const { logits, objective } = GST_PROBLEMS[problem];
  const noise = noiseOf('gst', problem, temperature);
  const options = { temperature, hard: true };
  const gst = statistics(count, () => gappedStraightThrough(logits, noise, objective, options));
  const gumbel = statistics(count, () => gumbelSoftmax(logits, noise, objective, options));
  return {
    gst: gst.variance,
    gumbel: gumbel.variance,
    gstRelative: gst.variance / inner(gst.means, gst.means),
    gumbelRelative: gumbel.variance / inner(gumbel.means, gumbel.means),
  };
}

/** Eight gates under a nearly linear loss, which a relaxation follows well. */
export const TUNING = {
  logits: { choices: [], gates: times(8, Math.sin) },
  objective: distanceTo(times(8, (i) => (i % 2 ? 2 : -1))),
};

/** REBAR on `TUNING` at fixed logits, with its state carried from each call to the next. */
export function runningRebar(start: Parameters<typeof startRebar>[0], options?: Parameters<typeof rebar>[4]) {
  const noise = noiseOf('tuning', JSON.stringify([start, options]));
  let state = startRebar(start);
  return () => {
    const estimate = rebar(TUNING.logits, noise, TUNING.objective, state, options);
    state = estimate.state;
    return estimate;
  };
}
