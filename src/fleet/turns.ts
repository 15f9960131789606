/** A device's worker takes a job only while it has its machine to itself, so that a free sibling gets the others. */
import type { Worker } from 'bullmq';
import { claimMachine, type Release } from './machine.js';
import type { WorkerRecord } from './roster.js';

/** A shorter wait is not worth giving the job back. */
const PATIENCE_MS = 1000;
/** After a long wait, the machine is kept this long for the next job. */
const RESERVED_MS = 1000;

export class Turns {
  private reserved?: { release: Release; timer: NodeJS.Timeout };
  private isStopped = false;

  constructor(
    private readonly worker: Worker,
    private readonly own: WorkerRecord,
  ) {}

  private takeReserved(): Release | undefined {
    const { release, timer } = this.reserved ?? {};
    clearTimeout(timer);
    this.reserved = undefined;
    return release;
  }

  private async resumeAfter(claim: Promise<Release>): Promise<void> {
    // Where the claim fails, so does the next job, which tells the user why.
    const release = await claim.catch(() => () => {});
    delete this.own.waitsFor;
    if (this.isStopped) return release();
    this.reserved = { release, timer: setTimeout(() => this.takeReserved()?.(), RESERVED_MS) };
    await this.worker.resume();
  }

  /** Without a result, the worker is paused until the machine is free. */
  async take(): Promise<Release | undefined> {
    const reserved = this.takeReserved();
    if (reserved) return reserved;
    let giveUp = (): void => {};
    const isLate = new Promise<undefined>((resolve) => (giveUp = () => resolve(undefined)));
    const claim = claimMachine('measuring', (rival, waitedMs) => {
      if (this.isStopped) throw new Error('The worker is stopping.');
      if (waitedMs < PATIENCE_MS) return;
      this.own.waitsFor = rival;
      giveUp();
    });
    const release = await Promise.race([claim, isLate]);
    if (release) return release;
    await this.worker.pause(true);
    void this.resumeAfter(claim);
    return undefined;
  }

  stop(): void {
    this.isStopped = true;
    this.takeReserved()?.();
  }
}
