/** Timing one model for a slice of time. This file runs in browsers too. */

export interface Clock {
  now(): number;
  /** The smallest step that it shows. */
  stepMs: number;
}

export interface Timed {
  /** Resolves when the outputs are in the CPU's memory, so a GPU has finished by then. */
  run(): Promise<unknown>;
  lastRunMs: number;
}

/** Refilling the caches is a negligible part of a run that takes longer. */
const SLOW_RUN_MS = 20;
/** A sample is then off by at most 2.5%, and as often up as down. */
const LEAST_STEPS = 40;
const STEPS_WATCHED = 15;

/** Browsers coarsen their clocks, to between 5 µs and 1 ms, and add jitter. */
export function clockOf(now: () => number): Clock {
  const steps: number[] = [];
  for (let last = now(); steps.length < STEPS_WATCHED;) {
    const time = now();
    if (time > last) steps.push(time - last);
    last = time;
  }
  return { now, stepMs: steps.sort((a, b) => a - b)[STEPS_WATCHED >> 1] };
}

/**
 * The milliseconds of each run. Where the clock is too coarse for one run, a sample is the mean of several.
 * The first run of a fast model is not counted: it refills the caches.
 */
export async function timeSlice(model: Timed, sliceMs: number, clock: Clock): Promise<number[]> {
  if (model.lastRunMs <= SLOW_RUN_MS) await model.run();
  const times: number[] = [];
  const first = clock.now();
  let [start, runs] = [first, 0];
  while (times.length === 0 || start - first < sliceMs) {
    await model.run();
    const end = clock.now();
    runs++;
    if (end - start < LEAST_STEPS * clock.stepMs) continue;
    times.push((end - start) / runs);
    [start, runs] = [end, 0];
  }
  model.lastRunMs = times.at(-1)!;
  return times;
}
