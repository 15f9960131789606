/**
 * All the waiting of a run for a quiet machine comes out of one account, which is kept with the asynchronous context.
 * Each place that waits asks here before every attempt.
 */
import { AsyncLocalStorage } from 'node:async_hooks';
import { ignoreProgress, type OnProgress } from '../support/progress.js';

export const DEFAULT_MAX_WAIT_SECONDS = 90;
/** The stage of progress in which nothing else is done. */
export const WAITING = 'Waiting for a quiet machine';
/** A shorter wait is not worth a note. */
const SILENT_MS = 2000;

export interface Waited {
  ms: number;
  attempts: number;
}

function seconds(ms: number): string {
  return `${Math.round(ms / 1000)} s`;
}

export class Patience {
  waited: Waited = { ms: 0, attempts: 0 };

  constructor(
    readonly limitMs: number,
    private readonly onProgress: OnProgress = ignoreProgress,
  ) {}

  /** Whether another attempt may begin. */
  allows(): boolean {
    return this.waited.ms < this.limitMs;
  }

  spend(ms: number, attempts = 1): void {
    const before = this.waited;
    this.waited = { ms: before.ms + ms, attempts: before.attempts + attempts };
    const passes = (markMs: number): boolean => before.ms < markMs && this.waited.ms >= markMs;
    if (passes(this.limitMs)) {
      const message =
        `${WAITING} has used up its ${seconds(this.limitMs)}, by attempt ${Math.max(before.attempts + 1, this.waited.attempts)}. ` +
        'Times are now corrected by the references, which is less exact. Stop other work, or raise --max-wait.';
      this.onProgress({ type: 'warning', message });
    } else if (passes(SILENT_MS) && this.allows()) {
      const message =
        `The machine is busy. Waiting for it takes at most ${seconds(this.limitMs)} in all. ` +
        'Stop other work, or give --max-wait 0 to have the times corrected.';
      this.onProgress({ type: 'note', message });
    }
  }

  /** For the progress of work that is waiting. */
  get status(): string {
    const { ms, attempts } = this.waited;
    return `attempt ${attempts + 1} at a quiet moment, ${seconds(ms)} of --max-wait ${this.limitMs / 1000}`;
  }
}

export function patienceOf(
  { maxWait = DEFAULT_MAX_WAIT_SECONDS }: { maxWait?: number },
  onProgress?: OnProgress,
): Patience {
  return new Patience(1000 * maxWait, onProgress);
}

const accounts = new AsyncLocalStorage<Patience>();

/** Outside any run, each caller gets a new one. */
export function currentPatience(): Patience {
  return accounts.getStore() ?? patienceOf({});
}

export function withPatience<T>(patience: Patience, work: () => T): T {
  return accounts.run(patience, work);
}

/** Bounds the waiting of a command. A run within another, such as a task of an interleaved search, shares its bound. */
export function waitingAtMost<T>(options: { maxWait?: number }, onProgress: OnProgress, work: () => T): T {
  return withPatience(accounts.getStore() ?? patienceOf(options, onProgress), work);
}
