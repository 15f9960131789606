/** The two fits behind calibration and interpolation. */
import { CholeskyDecomposition, Matrix } from 'ml-matrix';
import { dot, sum } from '../support/numbers.js';

/** Multiplications for one fit: many sweeps over few terms, and enough over many. */
const WORK = 2e5;

/**
 * Costs c ≥ 0 for which row · c comes nearest to each time, in relative error. `ridge` shares a cost among terms
 * that the rows cannot tell apart, and may be given for each. Coordinate descent converges for any rows, however few or alike.
 */
export function fitCosts(rows: number[][], times: number[], ridge: number | number[]): number[] {
  const raw = rows[0].map((_, term) => rows.map((row, index) => row[term] / times[index]));
  const norms = raw.map((column) => Math.sqrt(dot(column, column)) || 1);
  const columns = raw.map((column, term) => column.map((value) => value / norms[term]));
  const gram = columns.map((a, i) =>
    columns.map((b, j) => (i === j ? 1 + (Array.isArray(ridge) ? ridge[i] : ridge) : dot(a, b))),
  );
  const targets = columns.map(sum);
  const costs = columns.map(() => 0);
  for (let sweep = 0, change = 1; sweep < WORK / costs.length ** 2 && change > 1e-9; sweep++) {
    change = 0;
    for (let term = 0; term < costs.length; term++) {
      const cost = Math.max(0, costs[term] + (targets[term] - dot(gram[term], costs)) / gram[term][term]);
      change = Math.max(change, Math.abs(cost - costs[term]));
      costs[term] = cost;
    }
  }
  return costs.map((cost, term) => cost / norms[term]);
}

export function distance(a: readonly number[], b: readonly number[]): number {
  let total = 0;
  for (let i = 0; i < a.length; i++) total += (a[i] - b[i]) ** 2;
  return Math.sqrt(total);
}

export interface Sample {
  place: number[];
  value: number;
  /** Its variance, as a share of that of the field. */
  noise: number;
}

/** Kriging: the value at `place` of a field with mean 0 that forgets over `reach`, and the share of it left unknown. */
export function krige(samples: Sample[], place: number[], reach: number): { value: number; unknown: number } {
  const likeness = (a: number[], b: number[]): number => Math.exp(-distance(a, b) / reach);
  const covariance = samples.map((a) =>
    samples.map((b) => (a === b ? 1 + a.noise : likeness(a.place, b.place))),
  );
  const toPlace = samples.map((sample) => likeness(sample.place, place));
  const weights = new CholeskyDecomposition(covariance).solve(Matrix.columnVector(toPlace)).to1DArray();
  return {
    value: dot(
      weights,
      samples.map(({ value }) => value),
    ),
    unknown: Math.max(0, 1 - dot(weights, toPlace)),
  };
}
