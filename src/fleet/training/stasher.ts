/** Copies a run's checkpoints to its job's stash, as often as that stays cheap. */
import { messageOf } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';

const LEAST_PAUSE_MS = 2000;
/** A copy that waited for Redis to come back says nothing about the next. */
const MOST_PAUSE_MS = 120_000;
/** The pause after a copy is at least this many times as long as the copy took. */
const PAUSE_FACTOR = 20;

export class Stasher {
  private isBehind = false;
  private hasWarned = false;
  private isClosed = false;
  private copying?: Promise<void>;
  private pause?: NodeJS.Timeout;

  constructor(
    private readonly copy: () => Promise<void>,
    private readonly onProgress: OnProgress,
  ) {}

  /** The run has saved a checkpoint. */
  changed(): void {
    this.isBehind = true;
    this.next();
  }

  /** The stash has the last checkpoint afterwards. */
  async close(): Promise<void> {
    this.isClosed = true;
    await this.copying;
    clearTimeout(this.pause);
    if (this.isBehind) await this.attempt();
  }

  private next(): void {
    if (!this.isBehind || this.isClosed || this.copying) return;
    const start = performance.now();
    const resume = (): void => {
      this.copying = undefined;
      this.next();
    };
    this.copying = this.attempt().then(() => {
      this.pause = setTimeout(
        resume,
        Math.min(MOST_PAUSE_MS, Math.max(LEAST_PAUSE_MS, PAUSE_FACTOR * (performance.now() - start))),
      );
    });
  }

  /** The training is worth more than its backup, so a failure only warns. */
  private async attempt(): Promise<void> {
    this.isBehind = false;
    try {
      await this.copy();
    } catch (error) {
      this.isBehind = true;
      const message = `A checkpoint could not be stored in the queue, so another worker would go on from an earlier one. ${messageOf(error)}`;
      if (!this.hasWarned) this.onProgress({ type: 'warning', message });
      this.hasWarned = true;
    }
  }
}
