/** Timing relative to a reference model, as a table needs it. `latency/stopwatch.ts` has the method. */
import type { OnProgress } from '../support/progress.js';
import type { PlacedNode } from './placement.js';
import type { Runnable } from './runnable.js';

/** Something to time: a model, less its twin, for each of the `copies` that it holds. */
export interface Trial {
  model: Runnable;
  twin?: Runnable;
  copies: number;
}

/** Times are multiples of the reference's. */
export interface Reading {
  /** One for each round that counted. */
  samples: number[];
  /** Their median, and its standard error. Noise can take what costs nothing below 0, which reads as 0. */
  value: number;
  error: number;
  /** The reference's own time at those moments. */
  referenceMs: number;
  cpuFallback: PlacedNode[];
}

export interface Effort {
  /** The share of the profile's rounds after which a precise reading may end. */
  leastShare: number;
  /** How long one disturbance is waited out. */
  patienceMs: number;
  /** The share of the run's whole bound on waiting, past which none is. */
  waitShare: number;
}

export interface Stopwatch {
  /** The reference's median time, over all the undisturbed moments so far. */
  readonly referenceMs: number;
  readonly isQuiet: boolean;
  /** A reading may be asked for while another is under way, and then waits its turn. */
  readonly hasQueue: boolean;
  /** By what is known now of the machine's usual speed. */
  wasDisturbed(reading: Reading): boolean;
  /** Times the reference until it is as fast as `usualMs` has it, or the effort allows no more waiting. */
  waitFor(usualMs: number, effort: Effort, onProgress: OnProgress): Promise<void>;
  /** A reading of each trial, or the error that it met. `onShare` hears how much of the work is done. */
  read(trials: Trial[], effort: Effort, onShare?: (share: number) => void): Promise<(Reading | Error)[]>;
  /** Reads any number of things, a group at a time and in their order. `onDone` hears how many are finished. */
  readAll<T>(
    things: T[],
    trialOf: (thing: T) => Trial,
    effort: Effort,
    onDone: (count: number) => void,
  ): AsyncGenerator<[T, Reading | Error][]>;
}
