/** One job, from being queued to its answer. Events only hasten it: what counts is what Redis says of the job. */
import type { Job, Queue, QueueEvents } from 'bullmq';
import { untilAborted } from '../support/call.js';
import type { OnProgress } from '../support/progress.js';
import { FleetUnavailable, fromReason, LostParcel } from './failures.js';
import { progressEvent, PROTOCOL, TRAINING, type Lane } from './kinds.js';
import type { Link } from './link.js';
import { parcelsOf, type Parcels } from './parcels.js';
import { serves, type WorkerRecord } from './roster.js';

const ATTEMPTS = 3;
const BACKOFF_MS = 1000;
const POLL_MS = 500;
/** Many errands ask less often each. */
const POLL_MS_OF_EACH = 10;
/** A job that waits this long has its reason told. */
const LONG_WAIT_MS = 5000;

/** What the errands of one lane share. */
export interface Channel {
  lane: Lane;
  queue: Queue;
  events: QueueEvents;
  link: Link;
  parcels: Parcels;
  waitSeconds: number;
  workers(): Promise<WorkerRecord[]>;
  countErrands(): number;
  /** The messages that the user has had. */
  told: Set<string>;
}

interface Order {
  id: string;
  kind: string;
  label: string;
  content: Uint8Array;
}

function absenceOf({ lane: { device }, link }: Channel, workers: WorkerRecord[]): string {
  const command = `trimtab worker --queue ${link.shown} ${device ? `--device ${device}` : '--train'}`;
  if (!device)
    return `No worker trains for ${link.shown}. Start one with "${command}", or give --train-on here.`;
  const others = [...new Set(workers.flatMap((worker) => worker.device ?? []))].sort();
  const known = others.length > 0 ? ` There are workers for ${others.join(', ')}.` : '';
  return `No worker serves the device ${device}. Start one on it with "${command}".${known}`;
}

export class Errand {
  wake = (): void => {};
  private isStopped = false;
  private thrown?: { error: unknown };
  private answerName?: string;
  private unservedMs = 0;
  private waitedMs = 0;

  constructor(
    private readonly channel: Channel,
    private readonly order: Order,
    private readonly onProgress: OnProgress,
  ) {}

  /** A listener may throw, which ends the errand and not the reader of events. */
  hear(data: unknown): void {
    const event = progressEvent.safeParse(data).data;
    try {
      if (event && !this.isStopped) this.onProgress(event);
    } catch (error) {
      this.thrown = { error };
      this.wake();
    }
  }

  stop(): void {
    this.isStopped = true;
    this.wake();
  }

  private ask<T>(commands: () => Promise<T>): Promise<T> {
    return this.channel.link.within(this.channel.waitSeconds, commands);
  }

  private tell(type: 'note' | 'warning', message: string): void {
    if (this.channel.told.has(message)) return;
    this.channel.told.add(message);
    this.onProgress({ type, message });
  }

  private async add(): Promise<void> {
    const [{ queue, parcels, lane }, { id, kind, label, content }] = [this.channel, this.order];
    const kept = { age: lane.keptMs / 1000 };
    await parcels.put(parcelsOf(id).input, content, TRAINING.keptMs, id);
    await queue.add(
      kind,
      { protocol: PROTOCOL, label: label.slice(0, 200) },
      {
        jobId: id,
        attempts: ATTEMPTS,
        backoff: { type: 'exponential', delay: BACKOFF_MS },
        removeOnComplete: kept,
        removeOnFail: kept,
      },
    );
  }

  /** Afterwards the same content is a new job, so a model that is timed again gets a new time. */
  async forget(): Promise<void> {
    const [{ queue, parcels }, { id }] = [this.channel, this.order];
    const { input, stash } = parcelsOf(id);
    // A job that failed keeps its saved state, for the next try.
    const names = this.answerName ? [input, stash, this.answerName] : [input];
    await this.ask(() => Promise.all([queue.remove(id), parcels.drop(...names)]));
  }

  private async withdraw(): Promise<void> {
    const [{ queue, parcels }, { id }] = [this.channel, this.order];
    const isWaiting = ['waiting', 'delayed'].includes(await queue.getJobState(id));
    if (isWaiting && (await queue.remove(id))) await parcels.drop(parcelsOf(id).input);
  }

  private async outcomeOf({ returnvalue, failedReason, attemptsMade }: Job): Promise<Uint8Array | Error> {
    const { id, label } = this.order;
    if (typeof returnvalue !== 'string') return fromReason(failedReason, `The job "${label}"`, attemptsMade);
    const name = (this.answerName = parcelsOf(id).answer(returnvalue));
    try {
      return await this.ask(() => this.channel.parcels.get(name, `The answer to "${label}"`, returnvalue));
    } catch (error) {
      if (error instanceof LostParcel) return error;
      throw error;
    }
  }

  /** Says why nothing happens, and gives up where no worker comes. */
  private async watchWorkers(elapsedMs: number): Promise<void> {
    const { channel } = this;
    const all = await channel.workers();
    const workers = all.filter((worker) => serves(worker, channel.lane));
    this.unservedMs = workers.length > 0 ? 0 : this.unservedMs + elapsedMs;
    if (workers.length === 0) {
      const absence = absenceOf(channel, all);
      if (this.unservedMs >= 1000 * channel.waitSeconds) throw new FleetUnavailable(absence);
      // After a restart of Redis, the workers need a moment to come back.
      if (this.waitedMs === 0 || this.unservedMs > LONG_WAIT_MS)
        this.tell('warning', `${absence} Waiting up to ${channel.waitSeconds} s.`);
    }
    this.waitedMs += elapsedMs;
    if (this.waitedMs < LONG_WAIT_MS || workers.some(({ job }) => job)) return;
    for (const { name, waitsFor } of workers)
      if (waitsFor) this.tell('note', `The worker ${name} waits, since its machine is ${waitsFor}.`);
  }

  private async follow(): Promise<Uint8Array> {
    const [{ channel }, { id, label }] = [this, this.order];
    for (let [isFirst, losses, stalls] = [true, 0, 0]; ; isFirst = false) {
      let timer: NodeJS.Timeout | undefined;
      const pollMs = Math.max(POLL_MS, POLL_MS_OF_EACH * channel.countErrands());
      const isLate = new Promise<boolean>((resolve) => {
        this.wake = () => resolve(false);
        timer = setTimeout(resolve, pollMs, true);
      });
      try {
        if (this.thrown) throw this.thrown.error;
        if (this.isStopped) throw new Error(`The job "${label}" was taken back.`);
        const job = await this.ask(() => channel.queue.getJob(id));
        // It is new, or Redis came back without it.
        if (!job) await this.ask(() => this.add());
        else if (job.finishedOn) {
          const outcome = await this.outcomeOf(job);
          if (!(outcome instanceof Error)) return outcome;
          await this.forget();
          // A failure from before this call may have been mended since.
          if (isFirst || (outcome instanceof LostParcel && ++losses < ATTEMPTS)) continue;
          throw outcome;
        } else if (job.stalledCounter > stalls) {
          stalls = job.stalledCounter;
          const message = `The worker of the job "${label}" fell silent, so the job is queued again.`;
          this.onProgress({ type: 'note', message });
        }
        if (await untilAborted(() => isLate)) await this.watchWorkers(pollMs);
      } finally {
        clearTimeout(timer);
      }
    }
  }

  async run(): Promise<Uint8Array> {
    try {
      return await this.follow();
    } catch (error) {
      await this.channel.link.briefly(() => this.withdraw());
      throw error;
    }
  }
}
