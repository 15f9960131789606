/** The papers' claims about variance and convergence. `figures.ts` prints the same quantities from longer runs. */
import { describe, expect, test } from 'vitest';
import { rebar, startRebar } from '../../src/estimators/index.js';
import { BOUND, curved, deviation, exactGradient, MIXED, noiseOf, statistics, times } from './problems.js';
import { armVariances, finalProbabilities, gstVariances, runningRebar, TUNING } from './toys.js';

test('on E[(b − 0.45)²], REBAR reaches the optimum and the relaxed estimator stays stochastic', () => {
  const { rebar, relaxedAtHalf, relaxedAtOne } = finalProbabilities();
  expect(rebar).toBeLessThan(0.01);
  for (const probability of [relaxedAtHalf, relaxedAtOne]) {
    expect(probability).toBeGreaterThan(0.2);
    expect(probability).toBeLessThan(0.55);
  }
});

test.each([
  [0.49, 1500],
  [0.499, 150_000],
])("at p0 = %d, ARM's variance is under 1/%d of REINFORCE's", (p0, factor) => {
  const { arm, reinforce } = armVariances(p0, 8000);
  expect(reinforce / arm).toBeGreaterThan(factor);
  // At p = ½, ARM gives (1 − 2·p0)·|u − ½|, and REINFORCE gives (1 − p0)²/2 or −p0²/2.
  expect(arm / ((1 - 2 * p0) ** 2 / 48)).toBeCloseTo(1, 1);
  expect(reinforce / (((1 - p0) ** 2 + p0 ** 2) ** 2 / 16)).toBeCloseTo(1, 1);
});

describe("GST's variance is below straight-through Gumbel's", () => {
  test.each([
    ['decoder', 1],
    ['choice', 1],
    ['gate', 0.5],
  ] as const)('on the %s at τ = %d', (problem, temperature) => {
    const { gst, gumbel } = gstVariances(problem, temperature, 2000);
    expect(gst).toBeLessThan(0.85 * gumbel);
  });

  test('on the decoder at τ = 0.5, for the size of its mean', () => {
    const { gstRelative, gumbelRelative } = gstVariances('decoder', 0.5, 1000);
    expect(gstRelative).toBeLessThan(0.5 * gumbelRelative);
  });
});

describe("REBAR's tuning", () => {
  const exact = exactGradient(TUNING.logits, TUNING.objective);

  function settled(...args: Parameters<typeof runningRebar>) {
    const step = runningRebar(...args);
    times(2000, step);
    return statistics(2500, step);
  }

  test.each([0, 3])('of η alone, from %d, halves the variance', (eta) => {
    const held = statistics(2500, runningRebar({ eta }, { tuningRate: 0 }));
    expect(settled({ eta }, { temperatureEvery: 1e9 }).variance).toBeLessThan(held.variance / 2);
  });

  test.each([0.05, 20])(
    'of the temperature, from %d, gains over η alone and stays unbiased',
    (temperature) => {
      const both = settled({ temperature });
      expect(both.variance).toBeLessThan(0.85 * settled({ temperature }, { temperatureEvery: 1e9 }).variance);
      expect(deviation(both, exact)).toBeLessThan(BOUND);
    },
  );

  test('changes the state, and never the estimate of the same step', () => {
    const state = { ...startRebar(), baselines: { hard: 1, soft: 0.5 } };
    const [held, tuned] = [0, 0.5].map((tuningRate) =>
      rebar(MIXED, noiseOf(), curved, state, { tuningRate }),
    );
    expect(tuned.gradient).toEqual(held.gradient);
    expect(held.state).toMatchObject({ eta: 1, temperature: 0.5 });
    // Adam's first step is as long as its rate.
    expect(Math.abs(tuned.state.eta - 1)).toBeCloseTo(0.5, 2);
    expect(Math.abs(Math.log(tuned.state.temperature / 0.5))).toBeCloseTo(0.5, 2);
  });

  test('takes one more relaxed evaluation only where the temperature is due', () => {
    const noise = noiseOf();
    let state = startRebar();
    const counts = times(6, () => {
      let count = 0;
      const lossAndGradient: typeof curved.lossAndGradient = (sample) => (
        count++,
        curved.lossAndGradient(sample)
      );
      ({ state } = rebar(MIXED, noise, { ...curved, lossAndGradient }, state, { temperatureEvery: 3 }));
      return count;
    });
    expect(counts).toEqual([1, 2, 1, 1, 2, 1]);
  });

  test('takes a constant in the loss out of the variance, through its baselines', () => {
    const raised = { ...curved, loss: (sample: typeof MIXED) => curved.loss(sample) + 1000 };
    const [plain, shifted] = [curved, raised].map((objective) => {
      const noise = noiseOf();
      return rebar(MIXED, noise, objective, rebar(MIXED, noise, objective).state).gradient.gates[0];
    });
    expect(shifted).toBeCloseTo(plain, 9);
  });
});
