/** 95% confidence intervals. */
import { mean, sum } from '../support/numbers.js';

export interface Interval {
  low: number;
  high: number;
}

const Z = 1.959964;

/**
 * Of the difference between two accuracies on the same examples, of which `gained` turned right and `lost` turned wrong.
 * Half an example in each cell keeps the coverage near 95% on small sets: Agresti and Min, 2005.
 */
export function pairedInterval(gained: number, lost: number, count: number): Interval {
  const [total, change] = [count + 2, gained - lost];
  const reach = (Z * Math.sqrt(gained + lost + 1 - change ** 2 / total)) / total;
  return { low: Math.max(-1, change / total - reach), high: Math.min(1, change / total + reach) };
}

/** Wilson's interval of a share. */
export function shareInterval(hits: number, count: number): Interval {
  const centre = (hits + Z ** 2 / 2) / (count + Z ** 2);
  const reach = (Z * Math.sqrt((hits * (count - hits)) / count + Z ** 2 / 4)) / (count + Z ** 2);
  return { low: centre - reach, high: centre + reach };
}

/** The 97.5% quantile of Student's t: exact up to 2 degrees of freedom, and then by Fisher's expansion. */
function studentQuantile(degrees: number): number {
  if (degrees === 1) return Math.tan(0.475 * Math.PI);
  if (degrees === 2) return 0.95 / Math.sqrt(2 * 0.975 * 0.025);
  const terms = [
    Z,
    (Z ** 3 + Z) / 4,
    (5 * Z ** 5 + 16 * Z ** 3 + 3 * Z) / 96,
    (3 * Z ** 7 + 19 * Z ** 5 + 17 * Z ** 3 - 15 * Z) / 384,
    (79 * Z ** 9 + 776 * Z ** 7 + 1482 * Z ** 5 - 1920 * Z ** 3 - 945 * Z) / 92160,
  ];
  return sum(terms.map((term, power) => term / degrees ** power));
}

/** Of the mean of two or more independent values. */
export function meanInterval(values: readonly number[]): Interval {
  const [centre, count] = [mean(values), values.length];
  const variance = sum(values.map((value) => (value - centre) ** 2)) / (count - 1);
  const reach = studentQuantile(count - 1) * Math.sqrt(variance / count);
  return { low: centre - reach, high: centre + reach };
}
