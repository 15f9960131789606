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
/** Windows and some sandboxes count processor time in ticks of 10 ms or more, which say nothing of one run. */
const COARSEST_BUSY_MS = 0.05;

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
 * A clock that stands still while other work has the processor. `busy` is the processor time of the process. It counts
 * other threads too, such as the garbage collector's, so a span takes the lesser of the two.
 */
export function withoutWaits(clock: Clock, busy: () => number): Clock {
  if (clockOf(busy).stepMs > COARSEST_BUSY_MS) return clock;
  let [total, lastNow, lastBusy] = [0, clock.now(), busy()];
  function now(): number {
    const [time, worked] = [clock.now(), busy()];
    total += Math.min(time - lastNow, worked - lastBusy);
    // Reading the processor time takes microseconds, which belong to no run.
    [lastNow, lastBusy] = [clock.now(), worked];
    return total;
  }
  return { ...clock, now };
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
