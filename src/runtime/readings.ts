/** Timing beside the references, as a table needs it. `latency/stopwatch.ts` has the method. */
import type { OnProgress } from '../support/progress.js';
import type { PlacedNode } from './placement.js';
import type { Speeds, Taken } from './quiet.js';
import type { Runnable } from './runnable.js';

/** Something to time: a model, less its twin, for each of the `copies` that it holds. */
export interface Trial {
  model: Runnable;
  twin?: Runnable;
  copies: number;
}

export interface Reading {
  /** Noise can take what costs nothing below 0, which reads as 0. */
  taken: Taken;
  /** One for each round that counted, and the standard error of their median. Both are at the speeds of `taken`. */
  samples: number[];
  errorMs: number;
  cpuFallback: PlacedNode[];
}

/** As shares of the profile's. */
export interface Effort {
  /** The rounds after which a precise reading may end, and after which any does. */
  leastShare: number;
  mostShare: number;
  sliceShare: number;
}

export interface Stopwatch {
  /** The undisturbed speeds, by all that is known so far. */
  readonly quiet: Speeds;
  /** The best since it started. */
  readonly seen: Speeds;
  readonly isQuiet: boolean;
  /** A reading may be asked for while another is under way, and then waits its turn. */
  readonly hasQueue: boolean;
  /** How many times as long it took as on the undisturbed device. */
  slownessOf(reading: Reading): number;
  /** Times the references until the first takes at most `limitMs`, or the run may wait no longer. */
  waitFor(limitMs: number, onProgress: OnProgress): Promise<void>;
  /** A reading of each trial, or the error that it met. `onShare` hears how much of the work is done. */
  read(trials: Trial[], effort: Effort, onShare?: (share: number) => void): Promise<(Reading | Error)[]>;
  /** Reads any number of things, a group at a time and in their order. `onDone` hears how many are finished. */
  readAll<T>(
    things: T[],
    trialOf: (thing: T) => Trial,
    effort: Effort,
    onDone: (count: number) => void,
  ): AsyncGenerator<[T, Reading | Error][]>;
  /** Frees its references. */
  stop(): Promise<void>;
}
