/** Means against the gradient of the enumerated expectation, within `BOUND` standard errors. */
import { describe, expect, test } from 'vitest';
import {
  arm,
  gappedStraightThrough,
  gumbelSoftmax,
  rebar,
  reinforce,
  startRebar,
  type Noise,
  type Values,
} from '../../src/estimators/index.js';
import { BOUND, curved, deviation, exactGradient, MIXED, noiseOf, statistics } from './problems.js';

const COUNT = 8000;

const PROBLEMS: Record<string, Values> = {
  even: { choices: [[0, 0, 0]], gates: [0] },
  mixed: MIXED,
  skewed: { choices: [[2.5, 0, -0.5]], gates: [-2.5, 2] },
  'ruled-out': { choices: [[0.5, -Infinity, -0.2], [4]], gates: [0.4] },
};
const BINARY: Record<string, Values> = {
  even: { choices: [], gates: [0, 0, 0] },
  mixed: { choices: [[0.3, -0.9]], gates: [0.8, -1.5] },
  skewed: { choices: [[-1, 1.5]], gates: [-2.5, 2] },
  'ruled-out': { choices: [[-Infinity, 1], [0, -Infinity], [4]], gates: [0.4] },
};

function deviationOf(logits: Values, estimate: (noise: Noise) => { gradient: Values }, share = 1): number {
  const noise = noiseOf(expect.getState().currentTestName);
  const exact = exactGradient(logits, curved).map((slope) => share * slope);
  return deviation(
    statistics(COUNT, () => estimate(noise)),
    exact,
  );
}

describe.each(Object.entries(PROBLEMS))('at %s logits', (_, logits) => {
  test.each([{}, { baseline: 1.5 }, { samples: 3 }])('REINFORCE is unbiased with %j', (options) => {
    expect(deviationOf(logits, (noise) => reinforce(logits, noise, curved, options))).toBeLessThan(BOUND);
  });

  test.each([
    { temperature: 0.1, eta: 0.5 },
    { temperature: 0.5, eta: 1 },
    { temperature: 2, eta: 1.5 },
  ])('REBAR is unbiased with %j', (start) => {
    const state = { ...startRebar(start), baselines: { hard: 1, soft: 0.5 } };
    expect(
      deviationOf(logits, (noise) => rebar(logits, noise, curved, state, { tuningRate: 0 })),
    ).toBeLessThan(BOUND);
  });
});

test.each(Object.entries(BINARY))('ARM is unbiased at %s logits', (_, logits) => {
  expect(deviationOf(logits, (noise) => arm(logits, noise, curved))).toBeLessThan(BOUND);
});

describe('the same bound rejects', () => {
  const logits = PROBLEMS.even;

  test.each([
    ['Gumbel-softmax', (noise: Noise) => gumbelSoftmax(logits, noise, curved)],
    ['straight-through Gumbel', (noise: Noise) => gumbelSoftmax(logits, noise, curved, { hard: true })],
    ['GST', (noise: Noise) => gappedStraightThrough(logits, noise, curved)],
  ])('%s', (_, estimate) => {
    expect(deviationOf(logits, estimate)).toBeGreaterThan(BOUND);
  });

  // A baseline that includes its own sample has this fault: with two samples, it halves the mean.
  test.each([
    ['REINFORCE', logits, (noise: Noise) => reinforce(logits, noise, curved)],
    ['REBAR', logits, (noise: Noise) => rebar(logits, noise, curved)],
    ['ARM', BINARY.even, (noise: Noise) => arm(BINARY.even, noise, curved)],
  ])('%s, against a gradient that is off by a factor of 2', (_, at, estimate) => {
    expect(deviationOf(at, estimate, 0.5)).toBeGreaterThan(BOUND);
  });
});
