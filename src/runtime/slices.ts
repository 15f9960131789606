/** Timing one model for a slice of time. This file runs in browsers too. */

export interface Clock {
  now(): number;
  /** The smallest step that it shows. */
  stepMs: number;
  /** Where one thread does all of a run: the processor time of the process. */
  busy?: () => number;
}

export interface Slice {
  /** The milliseconds of its runs: at least one. */
  times: number[];
  /** The processor time of a run, where that is known. It counts other threads too, such as the garbage collector's. */
  workMs?: number;
}

export interface Timed {
  /** Resolves when the outputs are in the CPU's memory, so a GPU has finished by then. */
  run(): Promise<unknown>;
  lastRunMs: number;
  bytes: number;
}

/** Refilling the caches is a negligible part of a run that takes longer than either. */
const SLOW_RUN = { ms: 20, slices: 10 };
/** Weights that outgrow a core's own cache take several runs to settle in the shared one: the second is still a tenth slower. */
const HEAVY = { bytes: 2 ** 21, runs: 3 };
/** A sample is then off by at most 2.5%, and as often up as down. */
const LEAST_STEPS = 40;
const STEPS_WATCHED = 15;
/** Windows and some sandboxes count processor time in ticks of 10 ms or more, which say nothing of one run. */
const COARSEST_BUSY_MS = 0.05;

/** Browsers coarsen their clocks, to between 5 µs and 1 ms, and add jitter. */
export function clockOf(now: () => number, watched = STEPS_WATCHED): Clock {
  const steps: number[] = [];
  for (let last = now(); steps.length < watched;) {
    const time = now();
    if (time > last) steps.push(time - last);
    last = time;
  }
  return { now, stepMs: steps.sort((a, b) => a - b)[watched >> 1] };
}

/** Undefined where the processor time of the process is too coarse to say anything of a slice. */
export function busyClockOf(busy: () => number): Clock['busy'] {
  // A coarse one takes a tick for each step that is watched.
  return clockOf(busy, 3).stepMs > COARSEST_BUSY_MS ? undefined : busy;
}

/** Where the clock is too coarse for one run, a sample is the mean of several. The first runs of a fast model are not counted. */
export async function timeSlice(model: Timed, sliceMs: number, clock: Clock): Promise<Slice> {
  const affordable = Math.min(SLOW_RUN.ms, SLOW_RUN.slices * sliceMs) / model.lastRunMs;
  const uncounted = Math.min(affordable, model.bytes > HEAVY.bytes ? HEAVY.runs : 1);
  for (let run = 1; run <= uncounted; run++) await model.run();
  const times: number[] = [];
  const busyBefore = clock.busy?.();
  const first = clock.now();
  let [start, runs, allRuns] = [first, 0, 0];
  while (times.length === 0 || start - first < sliceMs) {
    await model.run();
    const end = clock.now();
    [runs, allRuns] = [runs + 1, allRuns + 1];
    if (end - start < LEAST_STEPS * clock.stepMs) continue;
    times.push((end - start) / runs);
    [start, runs] = [end, 0];
  }
  model.lastRunMs = times.at(-1)!;
  return { times, ...(clock.busy && { workMs: (clock.busy() - busyBefore!) / allRuns }) };
}
