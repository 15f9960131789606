import { describe, expect, test } from 'vitest';
import {
  maskedSoftmax,
  sparseMixer,
  type SparseMixerOptions,
  type Values,
} from '../../src/estimators/index.js';
import {
  byLogits,
  curved,
  derivative,
  distance,
  flat,
  inner,
  logistic,
  MIXED,
  noiseOf,
  normalised,
  objectiveOf,
  picked,
  replay,
  shapedAs,
  times,
  total,
  unit,
} from './problems.js';

const RULES = ['first-order', 'mid-point', 'mixed'] as const;

describe.each(RULES)('the %s rule', (rule) => {
  const isHalved = (chances: number[], D: number) =>
    rule === 'mixed' ? D !== chances.indexOf(Math.max(...chances)) : rule === 'mid-point';

  test.each([1, 0.4])('is the formula of section 3, at a jitter of %d', (jitter) => {
    const noise = noiseOf('mixer', rule, jitter);
    times(40, () => {
      const logits = shapedAs(
        MIXED,
        flat(MIXED).map(() => 4 * noise.uniform() - 1),
      );
      const u = times(4, () => noise.uniform());
      const masks = logits.choices.map((row) => {
        const top = Math.max(...row);
        return row.map((logit) => top - logit <= jitter * (Math.abs(top) + Math.abs(logit)) + 1e-12);
      });
      const pi = ({ choices, gates }: Values) => [
        ...choices.map((row, d) => normalised(row.map((logit, i) => (masks[d][i] ? logit : -Infinity)))),
        ...gates.map((logit) => [logistic(logit), 1 - logistic(logit)]),
      ];
      const drawn = pi(logits).map((chances, d) => picked(chances, u[d]));
      const divisors = pi(logits).map((chances, d) => (isHalved(chances, drawn[d]) ? 2 : 1));
      function g(at: Values): number {
        const rows = pi(at).map((row, d) => row.map((p, i) => (i === drawn[d] ? p / divisors[d] : 0)));
        return curved.loss({ choices: rows.slice(0, 2), gates: rows.slice(2).map(([open]) => open) });
      }
      const factors = [0, 0, 0, 1, 1, 2, 3].map((d) => divisors[d]);
      const expected = byLogits(g, logits).map((slope, i) => factors[i] * slope);

      const { loss, routing } = sparseMixer(logits, replay(u), curved, { rule, jitter });
      expect(loss).toBeCloseTo(g(logits), 9);
      expect(distance(flat(routing), expected)).toBeLessThan(1e-6);
    });
  });
});

describe('the mean over the experts', () => {
  const outputs = [1.5, -2, 0.7];
  const CASES = {
    choice: { logits: { choices: [[0.3, -0.9, 1.1]], gates: [] }, pi: (xs: number[]) => normalised(xs) },
    gate: { logits: { choices: [], gates: [0.6] }, pi: ([x]: number[]) => [logistic(x), logistic(-x)] },
  };

  describe.each(Object.entries(CASES))('of a %s', (_, { logits, pi }) => {
    /** How far the mean is from ∇₀ of Eq. 2, and from ∇₀ + ∇₁. */
    function errors(g: (y: number) => number, rule: SparseMixerOptions['rule']) {
      const objective = objectiveOf((xs) => g(inner(xs, outputs)));
      const theta = flat(logits);
      const chances = pi(theta);
      const lossesAt = (xs: number[]) => pi(xs).map((p, D) => g(p * inner(unit(theta.length, D), outputs)));
      const estimates = chances.map((p, D) =>
        sparseMixer(logits, replay([total(chances.slice(0, D)) + p / 2]), objective, { rule, jitter: 1 }),
      );
      const meanOf = (part: 'routing' | 'gradient') =>
        theta.map((_, i) => total(estimates.map((estimate, D) => chances[D] * flat(estimate[part])[i])));
      return {
        routing: distance(
          meanOf('routing'),
          derivative((xs) => inner(pi(xs), lossesAt(theta)), theta),
        ),
        whole: distance(
          meanOf('gradient'),
          derivative((xs) => inner(pi(xs), lossesAt(xs)), theta),
        ),
      };
    }
    const quadratic = (y: number) => 2 * y ** 2 - y + 3;

    test('is exact for the mid-point rule on a quadratic, unlike the other rules or a cubic', () => {
      expect(errors(quadratic, 'mid-point').routing).toBeLessThan(1e-8);
      expect(errors(quadratic, 'first-order').routing).toBeGreaterThan(1e-3);
      expect(errors(quadratic, 'mixed').routing).toBeGreaterThan(1e-3);
      expect(errors((y) => y ** 3, 'mid-point').routing).toBeGreaterThan(1e-3);
    });

    test.each(RULES)('is the whole gradient of a linear loss, under the %s rule', (rule) => {
      expect(errors((y) => 3 * y + 1, rule).whole).toBeLessThan(1e-8);
    });
  });
});

describe('the mask', () => {
  test('keeps the experts that win under some multiplicative jitter (Eq. 10), and no others', () => {
    const noise = noiseOf('jitter');
    for (const [row, kept] of [
      [[2, 1.75, 1.6, -3], 2],
      [[-2, -2.3, -2.5], 2],
      [[0.01, 0, -0.01], 1],
    ] as const) {
      const winners = times(3000, () => {
        const jittered = row.map((logit: number) => logit * (0.9 + 0.2 * noise.uniform()));
        return jittered.indexOf(Math.max(...jittered));
      });
      expect(new Set(winners).size).toBe(kept);
      const expected = normalised(
        row.map((logit: number, i: number) => (winners.includes(i) ? logit : -Infinity)),
      );
      expect(distance(maskedSoftmax(row), expected)).toBeLessThan(1e-12);
    }
  });

  test.each([1, 5, Infinity])('is off at a jitter of %d', (jitter) => {
    const row = [0, 0, -3, -Infinity];
    expect(distance(maskedSoftmax(row, jitter), normalised(row))).toBeLessThan(1e-12);
  });

  test('leaves only the ties for the top at a jitter of 0', () => {
    expect(maskedSoftmax([1, 0.999, 1, -Infinity], 0)).toEqual([0.5, 0, 0.5, 0]);
  });
});

test('the gradient by an expert that did not run is not read', () => {
  const sparse = objectiveOf(total, (xs) => xs.map((weight) => (weight > 0 ? 1 : NaN)));
  const dense = objectiveOf(total, (xs) => xs.map(() => 1));
  const u = [0.5, 0.5, 0.5, 0.5];
  expect(sparseMixer(MIXED, replay(u), sparse)).toEqual(sparseMixer(MIXED, replay(u), dense));
});
