import { expect, test } from 'vitest';
import { runMsOf } from '../../src/runtime/rounds.js';
import { busyClockOf, clockOf, timeSlice } from '../../src/runtime/slices.js';

/** A model that takes `runMs`, under a clock that shows only multiples of `stepMs`. */
function simulated(runMs, stepMs) {
  let nowMs = 0;
  const model = { lastRunMs: runMs, runs: 0, run: async () => void ((nowMs += runMs), model.runs++) };
  const clock = clockOf(() => Math.floor((nowMs += 1e-5) / stepMs) * stepMs);
  return { model, clock };
}

test.each([0.005, 0.1, 1])('a clock with steps of %d ms still times a run of 37 µs', async (stepMs) => {
  const { model, clock } = simulated(0.037, stepMs);
  const { times } = await timeSlice(model, 2, clock);
  expect(times.length).toBeGreaterThan(0);
  for (const ms of times) expect(Math.abs(ms / 0.037 - 1)).toBeLessThan(0.026);
});

test.each([
  { runMs: 5, tickMs: 0.001, waitMs: 12, helpers: 0, wanted: 5 },
  { runMs: 5, tickMs: 0.001, waitMs: 0, helpers: 1, wanted: 5 },
  { runMs: 5, tickMs: 15.6, waitMs: 12, helpers: 0, wanted: 17 },
])('waits for the processor are left out where its time is exact: %o', async (each) => {
  let [nowMs, busyMs] = [0, 0];
  async function run() {
    nowMs += each.runMs + each.waitMs;
    busyMs += each.runMs * (1 + each.helpers);
  }
  const busy = () => Math.floor((busyMs += 0.001) / each.tickMs) * each.tickMs;
  const slice = await timeSlice({ lastRunMs: 0, run }, 40, {
    now: () => nowMs,
    stepMs: 0,
    busy: busyClockOf(busy),
  });
  expect(slice.times).toEqual(slice.times.map(() => each.runMs + each.waitMs));
  expect(runMsOf(slice)).toBeCloseTo(each.wanted, 2);
});

test.each([
  [3, 1, 1],
  [3, 10, 3],
  [8, 10, 2],
  [50, 10, 0],
])('a model of %d ms and %d MB gets %d uncounted runs', async (runMs, megabytes, uncounted) => {
  const { model, clock } = simulated(runMs, 0.001);
  model.bytes = megabytes * 2 ** 20;
  const { times } = await timeSlice(model, 10, clock);
  expect(model.runs - times.length).toBe(uncounted);
});
