import { expect, test } from 'vitest';
import { clockOf, timeSlice } from '../../src/runtime/slices.js';

/** A model that takes `runMs`, under a clock that shows only multiples of `stepMs`. */
function simulated(runMs, stepMs) {
  let nowMs = 0;
  const model = { lastRunMs: runMs, runs: 0, run: async () => void ((nowMs += runMs), model.runs++) };
  const clock = clockOf(() => Math.floor((nowMs += 1e-5) / stepMs) * stepMs);
  return { model, clock };
}

test.each([0.005, 0.1, 1])('a clock with steps of %d ms still times a run of 37 µs', async (stepMs) => {
  const { model, clock } = simulated(0.037, stepMs);
  const times = await timeSlice(model, 2, clock);
  expect(times.length).toBeGreaterThan(0);
  for (const ms of times) expect(Math.abs(ms / 0.037 - 1)).toBeLessThan(0.026);
});

test.each([
  [3, 1],
  [50, 0],
])('a model of %d ms gets %d uncounted runs', async (runMs, uncounted) => {
  const { model, clock } = simulated(runMs, 0.001);
  const times = await timeSlice(model, 10, clock);
  expect(model.runs - times.length).toBe(uncounted);
});
