/** On fixed noise, each estimate is its paper's formula, written out here and differentiated numerically. */
import { describe, expect, test } from 'vitest';
import {
  annealed,
  arm,
  gappedStraightThrough,
  gumbelSoftmax,
  rebar,
  reinforce,
  startRebar,
  type Estimate,
  type Values,
} from '../../src/estimators/index.js';
import {
  BOUND,
  byLogits,
  curved,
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
  statistics,
  times,
  total,
  unit,
} from './problems.js';

const f = curved.loss;

/** Runs a check at 25 random logits, each with a uniform number for every logit. */
function trials(check: (logits: Values, uniforms: number[]) => void, shape = MIXED): void {
  const noise = noiseOf(expect.getState().currentTestName);
  const random = (low: number, high: number) => flat(shape).map(() => low + (high - low) * noise.uniform());
  times(25, () => check(shapedAs(shape, random(-2, 2)), random(0.001, 0.999)));
}

function expectEstimate({ loss, gradient }: Estimate, expectedLoss: number, expected: number[]): void {
  expect(loss).toBeCloseTo(expectedLoss, 9);
  expect(distance(flat(gradient), expected)).toBeLessThan(1e-5);
}

function drawn({ choices, gates }: Values, uniforms: number[]): Values {
  return {
    choices: choices.map((row, d) => unit(row.length, picked(normalised(row), uniforms[d]))),
    gates: gates.map((logit, gate) => Number(uniforms[choices.length + gate] < logistic(logit))),
  };
}

const logProbability = (sample: Values) => (logits: Values) =>
  total(logits.choices.map((row, d) => Math.log(inner(normalised(row), sample.choices[d])))) +
  total(logits.gates.map((logit, gate) => Math.log(logistic(sample.gates[gate] ? logit : -logit))));

/** z = g(u, θ). */
function noisy(logits: Values, uniforms: number[]): Values {
  const u = shapedAs(logits, uniforms);
  return {
    choices: logits.choices.map((row, d) =>
      normalised(row).map((p, i) => Math.log(p) - Math.log(-Math.log(u.choices[d][i]))),
    ),
    gates: logits.gates.map((logit, i) => logit + Math.log(u.gates[i] / (1 - u.gates[i]))),
  };
}

const threshold = ({ choices, gates }: Values): Values => ({
  choices: choices.map((row) => row.map((value) => Number(value === Math.max(...row)))),
  gates: gates.map((value) => Number(value >= 0)),
});

const relaxed = ({ choices, gates }: Values, temperature: number): Values => ({
  choices: choices.map((row) => normalised(row, temperature)),
  gates: gates.map((value) => logistic(value / temperature)),
});

/** The loss and gradient of f(h(θ)), or with a `hard` sample of f(hard − h(θ₀) + h(θ)). */
function through(h: (logits: Values) => Values, logits: Values, hard?: Values): [number, number[]] {
  const offsets = flat(h(logits)).map((value, i) => (hard ? flat(hard)[i] - value : 0));
  const surrogate = (at: Values) =>
    f(
      shapedAs(
        at,
        flat(h(at)).map((value, i) => value + offsets[i]),
      ),
    );
  return [surrogate(logits), byLogits(surrogate, logits)];
}

test.each([
  ['no baseline', { samples: 1 }, () => 0],
  ['a given baseline', { samples: 3, baseline: 0.7 }, () => 0.7],
  ['the mean of the other samples', { samples: 3 }, (others: number[]) => total(others) / 2],
])('REINFORCE is Eq. 8, with %s', (_, options, baselineOf) => {
  const noise = noiseOf('reinforce');
  trials((logits) => {
    const uniforms = times(options.samples, () => times(4, () => noise.uniform()));
    const samples = uniforms.map((row) => drawn(logits, row));
    const losses = samples.map(f);
    const signals = losses.map((loss, i) => loss - baselineOf(losses.toSpliced(i, 1)));
    const surrogate = (at: Values) =>
      total(samples.map((sample, i) => signals[i] * logProbability(sample)(at))) / samples.length;
    expectEstimate(
      reinforce(logits, replay(uniforms.flat()), curved, options),
      total(losses) / losses.length,
      byLogits(surrogate, logits),
    );
  });
});

test('ARM is Eq. 4', () => {
  trials(
    (logits, u) => {
      const at = (isOpen: (logit: number, i: number) => boolean) =>
        f({ choices: [], gates: logits.gates.map((logit, i) => Number(isOpen(logit, i))) });
      const [above, below] = [at((phi, i) => u[i] > logistic(-phi)), at((phi, i) => u[i] < logistic(phi))];
      expectEstimate(
        arm(logits, replay(u), curved),
        below,
        u.map((uniform) => (above - below) * (uniform - 0.5)),
      );
    },
    { choices: [], gates: [0, 0, 0, 0] },
  );
});

describe.each([0.3, 1, 2.5])('at a temperature of %d', (temperature) => {
  test.each([false, true])('Gumbel-softmax is Eq. 2, with hard: %s', (hard) => {
    trials((logits, u) => {
      const h = (at: Values) => relaxed(noisy(at, u), temperature);
      expectEstimate(
        gumbelSoftmax(logits, replay(u), curved, { temperature, hard }),
        ...through(h, logits, hard ? threshold(noisy(logits, u)) : undefined),
      );
    });
  });

  test.each([true, false].flatMap((hard) => [0, 1, 1.7, 'expected' as const].map((gap) => ({ hard, gap }))))(
    'GST is Alg. 1, with %j',
    ({ hard, gap }) => {
      function shifted(row: number[], frozen: number[], D: number[]): number[] {
        const [top, p] = [Math.max(...frozen), inner(normalised(frozen), D)];
        const g = gap === 'expected' ? -Math.log(1 - p) / p : gap;
        const m1 = D.map((bit) => (top - inner(frozen, D)) * bit);
        const m2 = D.map((bit, i) => Math.max(0, frozen[i] + g - top) * (1 - bit));
        return normalised(
          row.map((logit, i) => logit + m1[i] - m2[i]),
          temperature,
        );
      }
      trials((logits, u) => {
        const D = drawn(logits, u);
        const h = ({ choices, gates }: Values) => ({
          choices: choices.map((row, d) => shifted(row, logits.choices[d], D.choices[d])),
          gates: gates.map((logit, i) => shifted([0, logit], [0, logits.gates[i]], unit(2, D.gates[i]))[1]),
        });
        expectEstimate(
          gappedStraightThrough(logits, replay(u), curved, { temperature, gap, hard }),
          ...through(h, logits, hard ? D : undefined),
        );
      });
    },
  );

  test.each([0.6, 1])('REBAR is Eq. 4, with the coupled z̃ of Apps. C and G, at η = %d', (eta) => {
    /** g̃(v, b, θ). */
    const conditional = (v: Values, b: Values, { choices, gates }: Values): Values => ({
      choices: choices.map((row, d) => {
        const logTop = Math.log(inner(v.choices[d], b.choices[d]));
        return normalised(row).map((p, i) =>
          b.choices[d][i] ? -Math.log(-logTop) : -Math.log(-Math.log(v.choices[d][i]) / p - logTop),
        );
      }),
      gates: gates.map(logistic).map((theta, i) => {
        const odds = v.gates[i] / (1 - v.gates[i]);
        return b.gates[i] ? Math.log(odds / (1 - theta) + 1) : -Math.log(odds / theta + 1);
      }),
    });
    /** The v at which z̃ is z. */
    function coupled(logits: Values, uniforms: number[], z: Values, b: Values): Values {
      const u = shapedAs(logits, uniforms);
      return {
        choices: z.choices.map((row, d) => {
          const top = Math.exp(-Math.max(...row));
          return normalised(logits.choices[d]).map((p, i) =>
            Math.exp(b.choices[d][i] ? -top : -p * (Math.exp(-row[i]) - top)),
          );
        }),
        gates: logits.gates.map((logit, i) => {
          const edge = 1 - logistic(logit);
          return b.gates[i] ? (u.gates[i] - edge) / (1 - edge) : 1 - u.gates[i] / edge;
        }),
      };
    }
    trials((logits, u) => {
      const z = noisy(logits, u);
      const b = threshold(z);
      const v = coupled(logits, u, z, b);
      expect(distance(flat(conditional(v, b, logits)), flat(z))).toBeLessThan(1e-8);
      const soft = (at: Values) => f(relaxed(at, temperature));
      const signal = f(b) - eta * soft(conditional(v, b, logits));
      const surrogate = (at: Values) =>
        signal * logProbability(b)(at) + eta * soft(noisy(at, u)) - eta * soft(conditional(v, b, at));
      expectEstimate(
        rebar(logits, replay(u), curved, startRebar({ eta, temperature })),
        f(b),
        byLogits(surrogate, logits),
      );
    });
  });
});

describe("GST's expected gap", () => {
  /** The lead of the drawn option in the soft sample. */
  function leadOf(row: number[], uniform: number, temperature = 1): number {
    let soft: number[];
    const spy = objectiveOf(
      (xs) => total((soft = xs)),
      (xs) => xs,
    );
    gappedStraightThrough({ choices: [row] }, replay([uniform]), spy, {
      gap: 'expected',
      hard: false,
      temperature,
    });
    const [first, second] = soft.toSorted((a, b) => b - a);
    return temperature * Math.log(first / second);
  }

  test.each([
    [0, 0.1],
    [1, 0.5],
    [2, 0.99],
  ])('is the mean lead of option %d under Gumbel noise', (option, uniform) => {
    const row = [0.2, 1, -0.5];
    const noise = noiseOf('gap', option);
    const { means, errors } = statistics(5000, () => {
      for (;;) {
        const z = row.map((logit) => logit - Math.log(-Math.log(noise.uniform())));
        const lead = z[option] - Math.max(...z.toSpliced(option, 1));
        if (lead > 0) return { gradient: { choices: [], gates: [lead] } };
      }
    });
    expect(Math.abs(leadOf(row, uniform) - means[0])).toBeLessThan(BOUND * errors[0]);
    if (option === 1) expect(means[0] - 1).toBeGreaterThan(BOUND * errors[0]);
  });

  test('keeps to its limits where the probability rounds to 1, or nearly to 0', () => {
    expect(leadOf([800, 0], 0.5, 100)).toBeCloseTo(800, 6);
    expect(leadOf([-37, 0], 0)).toBeCloseTo(1, 6);
  });
});

test('the temperature decays exponentially, and holds beyond the ends', () => {
  const temperatures = [-1, 0, 0.25, 0.5, 1, 2].map((progress) => annealed(8, 0.5, progress));
  expect(distance(temperatures, [8, 8, 4, 2, 0.5, 0.5])).toBeLessThan(1e-12);
});
