import { expect } from 'vitest';

/** Equal within `tolerance`, relative to the largest expected value or to 1. A NaN always fails. */
export function expectClose(
  actual: ArrayLike<number>,
  expected: ArrayLike<number>,
  tolerance = 1e-4,
  what = 'values',
) {
  expect(actual.length, `the number of ${what}`).toBe(expected.length);
  let [worst, scale] = [0, 1];
  for (let i = 0; i < expected.length; i++) {
    worst = Math.max(worst, Math.abs(actual[i] - expected[i]));
    scale = Math.max(scale, Math.abs(expected[i]));
  }
  expect(worst / scale, `the largest difference in ${what}`).toBeLessThanOrEqual(tolerance);
}
