import { Matrix } from 'ml-matrix';
import { expect, test } from 'vitest';
import { pdas, startPdas, type Objective, type PdasState, type Values } from '../../src/estimators/index.js';
import { updatedPdas } from '../../src/estimators/pdas.js';
import { curved, distance, flat, inner, MIXED, noiseOf, times, total, unit } from './problems.js';

/** A gate is a choice between open and closed. */
const rowsOf = ({ choices, gates }: Values) => [...choices, ...gates.map((open) => [open, 1 - open])];

function run(start: PdasState, objective: Objective, steps: number, samples = 2): PdasState[] {
  const noise = noiseOf('pdas');
  let state = start;
  return times(steps, () => (state = pdas(state, noise, objective, { samples }).state));
}

/** E[∇log p · ∇log pᵀ], by all probabilities but the last. */
function fisher(theta: number[]): Matrix {
  const last = theta.length - 1;
  return theta.reduce(
    (sum, chance, k) => {
      const score = Matrix.columnVector(
        times(last, (j) => Number(k === j) / theta[j] - Number(k === last) / theta[last]),
      );
      return sum.add(score.mmul(score.transpose()).mul(chance));
    },
    Matrix.zeros(last, last),
  );
}

/** Eq. 14. */
function factor(theta: number[]): Matrix {
  const [free, last] = [theta.slice(0, -1), theta.at(-1)];
  const roots = Matrix.rowVector(free.map(Math.sqrt));
  return Matrix.diag(free.map((chance) => chance ** -0.5)).add(
    Matrix.ones(free.length, 1)
      .mmul(roots)
      .div(Math.sqrt(last) + last),
  );
}

/** Eqs. 11 and 12. */
function projected(theta: number[], decisions: number): number[] {
  const least = 1 / (decisions * (theta.length - 1));
  const raised = theta.map((chance) => Math.max(chance, least));
  const room = total(raised.map((chance) => chance - least));
  return raised.map((chance) => chance + ((1 - total(raised)) / room) * (chance - least));
}

test('follows Eq. 4, its bounds and the step size of Eq. 13, step by step', () => {
  const noise = noiseOf('steps');
  const [decisions, freedom] = [4, 5];
  let state = startPdas({ choices: MIXED.choices.map((row) => row.map(() => 0)), gates: [0, 0] });
  let theta = [3, 2, 2, 2].map((size) => times(size, () => 1 / size));
  let [s, gamma, eta] = [times(freedom, () => 0), 0, freedom ** -0.5];
  let boundedSteps = 0;
  times(100, () => {
    const seen: { rows: number[][]; loss: number }[] = [];
    const step = pdas(state, noise, {
      loss(sample) {
        seen.push({ rows: rowsOf(sample), loss: curved.loss(sample) + noise.uniform() });
        return seen.at(-1).loss;
      },
    });
    state = step.state;
    const [best, worst] = seen.toSorted((a, b) => a.loss - b.loss);
    const natural = theta.map((row, d) =>
      row.map((p, j) => (best.rows[d][j] - p - (worst.rows[d][j] - p)) / 2),
    );
    const whitened = theta.flatMap((row, d) => {
      const [F, A, v] = [fisher(row), factor(row), Matrix.columnVector(natural[d].slice(0, -1))];
      expect(A.mmul(A.transpose()).sub(F).norm()).toBeLessThan(1e-9);
      return A.transpose().mmul(v).to1DArray();
    });
    s = s.map(
      (old, i) => (1 - eta) * old + (Math.sqrt(eta * (2 - eta)) * whitened[i]) / Math.sqrt(freedom / 2),
    );
    gamma = (1 - eta) ** 2 * gamma + eta * (2 - eta);
    const moved = theta.map((row, d) => row.map((p, j) => p + eta * natural[d][j]));
    theta = moved.map((row) => projected(row, decisions));
    if (distance(moved.flat(), theta.flat()) > 1e-3) boundedSteps++;
    eta = Math.min(eta * Math.exp(eta * (inner(s, s) / 1.5 - gamma)), freedom ** -0.5);

    expect(step.loss).toBeCloseTo((best.loss + worst.loss) / 2, 12);
    expect(distance(rowsOf(state.probabilities).flat(), theta.flat())).toBeLessThan(1e-8);
    expect(distance([...flat(state.trail), state.gamma, state.rate], [...s, gamma, eta])).toBeLessThan(1e-8);
  });
  expect(boundedSteps).toBeGreaterThan(0);
});

test.each([
  ['the best and the worst quarter', [5, 1, 3, 8, 2, 9], [0, 1, 0, -1, 1, -1]],
  ['ties, which share their utilities', [1, 1, 1, 4, 4, 9], [2 / 3, 2 / 3, 2 / 3, -0.5, -0.5, -1]],
  ['nothing where all losses are equal', [2, 2, 2, 2, 2, 2], [0, 0, 0, 0, 0, 0]],
])('of six samples, it moves by %s', (_, losses, utilities) => {
  const state = startPdas({ gates: times(6, () => 0) });
  const samples = times(6, (n) => ({ choices: [], gates: unit(6, n) }));
  const expected = utilities.map((utility) => 0.5 + utility / 6 ** 1.5);
  expect(distance(updatedPdas(state, samples, losses).probabilities.gates, expected)).toBeLessThan(1e-12);
});

test('only the order of the losses counts', () => {
  const under = (change: (loss: number) => number) =>
    run(startPdas(MIXED), { loss: (sample) => change(curved.loss(sample)) }, 50, 5);
  const plain = under((loss) => loss);
  expect(under((loss) => 1000 * Math.exp(loss) - 7)).toEqual(plain);
  expect(under((loss) => -loss)).not.toEqual(plain);
});

const WIDE = { choices: times(10, () => [0, 0, 0, 0]), gates: times(10, () => 0) };

test.each([2, 8])('on pure noise with %d samples, |s|² stays near γ and the step size falls', (samples) => {
  const noise = noiseOf('losses');
  const start = startPdas(WIDE);
  const states = run(start, { loss: () => noise.uniform() }, 300, samples);
  expect(states.at(-1).rate).toBeLessThan(start.rate / 5);
  const ratios = states.map(({ trail, gamma }) => inner(flat(trail), flat(trail)) / gamma);
  expect(Math.abs(total(ratios) / ratios.length - 1)).toBeLessThan(0.45);
});

test('finds the best of 10⁹ samples, and keeps every option within its bounds', () => {
  const best = { choices: times(10, (d) => unit(4, d % 4)), gates: times(10, (gate) => gate % 2) };
  const states = run(
    startPdas(WIDE),
    { loss: (sample) => total(flat(sample).map((x, i) => (x - flat(best)[i]) ** 2)) },
    1000,
  );
  const settled = states.slice(-200).map(({ probabilities }) => flat(probabilities));
  const means = flat(best).map((_, i) => total(settled.map((row) => row[i])) / settled.length);
  expect(distance(means, flat(best))).toBeLessThan(0.25);
  const rows = states.flatMap(({ probabilities }) => rowsOf(probabilities));
  expect(Math.min(...rows.map((row) => Math.min(...row) * 20 * (row.length - 1)))).toBeCloseTo(1, 9);
  expect(Math.max(...rows.map((row) => Math.abs(total(row) - 1)))).toBeLessThan(1e-12);
});

test('a lone gate has room to move', () => {
  const states = run(startPdas({ gates: [0] }), { loss: ({ gates }) => -gates[0] }, 50);
  expect(states.at(-1).probabilities.gates[0]).toBeCloseTo(2 / 3, 12);
});

test('options that are ruled out, and choices of one option, change nothing', () => {
  const [gates, out] = [[0.2, -0.3, 0], -Infinity];
  const padded = startPdas({ choices: [[out, 0.3, out, -0.9, 1.1, out]], gates });
  const kept = (row: number[]) => [1, 3, 4].map((option) => row[option]);
  const narrow = run(startPdas({ choices: [[0.3, -0.9, 1.1]], gates }), curved, 60).at(-1);
  const wide = run(padded, { loss: (s) => curved.loss({ ...s, choices: s.choices.map(kept) }) }, 60).at(-1);
  const [a, b, c] = narrow.probabilities.choices[0];
  expect(wide).toEqual({
    ...narrow,
    probabilities: { ...narrow.probabilities, choices: [[0, a, 0, b, c, 0]] },
  });

  const { probabilities, rate } = startPdas({ choices: [[7], [out, 1]], gates: [-9, 9, 0, 0] });
  expect({ probabilities, rate }).toEqual({
    probabilities: { choices: [[1], [0, 1]], gates: [0.25, 0.75, 0.5, 0.5] },
    rate: 0.5,
  });
});

test('an option whose probability rounds to 0 is still in play', () => {
  expect(startPdas({ choices: [[-900, 0]] }).probabilities.choices[0][0]).toBeCloseTo(1 / 3, 12);
});
