import { dot } from '../../src/support/numbers.js';

/** Around their mean. Equal values share a rank. */
function ranksOf(values: number[]): number[] {
  return values.map((value) => values.reduce((rank, other) => rank + Math.sign(value - other) / 2, 0));
}

/** Spearman's. */
export function rankCorrelation(first: number[], second: number[]): number {
  const [a, b] = [ranksOf(first), ranksOf(second)];
  return dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
}
