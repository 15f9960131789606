/** One job, from being queued to its answer. Events only hasten it: what counts is what Redis says of the job. */
import { randomUUID } from 'node:crypto';
import type { Job, Queue, QueueEvents } from 'bullmq';
import { untilAborted } from '../support/call.js';
import type { OnProgress } from '../support/progress.js';
import type { Link } from './link.js';
import { payloadsOf, type Payloads } from './payloads.js';
import {
  FleetUnavailable,
  fromReason,
  LostPayload,
  progressEvent,
  PROTOCOL,
  jobData,
  type Lane,
} from './protocol.js';
import { serves, type WorkerRecord } from './presence.js';

const ATTEMPTS = 3;
const BACKOFF_MS = 1000;
const POLL_MS = 500;
/** Many jobs ask less often each. */
const POLL_MS_OF_EACH = 10;
/** A job that waits this long has its reason told. */
const LONG_WAIT_MS = 5000;

/** Another command that waits for the same job has this long to fetch the answer. */
const SHARED_MS = 600_000;

/** What the jobs of one lane share. */
export interface Channel {
  lane: Lane;
  queue: Queue;
  events: QueueEvents;
  link: Link;
  payloads: Payloads;
  waitSeconds: number;
  workers(): Promise<WorkerRecord[]>;
  countJobs(): number;
  /** Whether this command waits for that job, or did so lately. */
  isOwn(id: string): boolean;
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

function roundOf({ data }: Job): string {
  return jobData.safeParse(data).data?.round ?? 'unknown';
}

export class JobTracker {
  wake = (): void => {};
  private isStopped = false;
  private thrown?: { error: unknown };
  /** The round of the job that it has added or joined. */
  private round?: string;
  private losses = 0;
  private stalls = 0;
  private unservedMs = 0;
  private waitedMs = 0;

  constructor(
    private readonly channel: Channel,
    private readonly order: Order,
    private readonly onProgress: OnProgress,
  ) {}

  /** A listener may throw, which ends the job and not the reader of events. */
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

  private get names(): ReturnType<typeof payloadsOf> {
    return payloadsOf(this.order.id, this.round!);
  }

  /** BullMQ ignores this where another command has just added the same job. */
  private async add(): Promise<void> {
    const [{ queue, payloads, lane }, { id, kind, label, content }] = [this.channel, this.order];
    const kept = { age: lane.keptMs / 1000 };
    const round = (this.round = randomUUID());
    await payloads.put(this.names.input, content, lane.keptMs, id);
    await queue.add(
      kind,
      { protocol: PROTOCOL, round, label: label.slice(0, 200) },
      {
        jobId: id,
        attempts: ATTEMPTS,
        backoff: { type: 'exponential', delay: BACKOFF_MS },
        removeOnComplete: kept,
        removeOnFail: kept,
      },
    );
  }

  private async join(job: Job): Promise<void> {
    const { payloads, lane } = this.channel;
    if (this.round) await payloads.drop(this.names.input);
    this.round = roundOf(job);
    if (!job.finishedOn) await payloads.put(this.names.shared, Uint8Array.of(1), lane.keptMs);
  }

  /** Takes its round out of the queue, unless a worker has it. */
  private async remove(isDue: (job: Job) => boolean = () => true): Promise<void> {
    const [{ queue, payloads }, { id }] = [this.channel, this.order];
    const job = await queue.getJob(id);
    if (job && roundOf(job) === this.round && !(isDue(job) && (await queue.remove(id)))) return;
    await payloads.drop(this.names.input);
  }

  /** Afterwards the same content is a new job, so a model that is timed again gets a new time. */
  async forget(): Promise<void> {
    const [{ payloads }, { answer, shared, savedState }] = [this.channel, this.names];
    await this.ask(async () => {
      await this.remove();
      if (await payloads.has(shared)) await payloads.expire([answer, shared, savedState], SHARED_MS);
      else await payloads.drop(answer, savedState);
    });
  }

  private async fetch(): Promise<Uint8Array | LostPayload> {
    const what = `The answer to "${this.order.label}"`;
    return this.ask(() => this.channel.payloads.get(this.names.answer, what)).catch((error: unknown) => {
      if (error instanceof LostPayload) return error;
      throw error;
    });
  }

  /** Gives the answer, or `again` where there is more to look at, or nothing while the job is open. */
  private async look(): Promise<Uint8Array | 'again' | undefined> {
    const [{ queue }, { id, label }] = [this.channel, this.order];
    const job = await this.ask(() => queue.getJob(id));
    const isOurs = job !== undefined && roundOf(job) === this.round;
    // Another command may have taken our round away, and left the answer.
    const left = this.round && !isOurs && (await this.fetch());
    if (left instanceof Uint8Array) return left;
    // It is new, or Redis came back without it.
    if (!job && this.round) this.tell('note', 'A job is no longer in Redis, so it is sent again.');
    if (!job) return this.ask(() => this.add()).then(() => 'again');
    if (!isOurs) await this.ask(() => this.join(job));
    if (!job.finishedOn) return void this.noteStalls(job);
    const outcome = job.returnvalue
      ? await this.fetch()
      : fromReason(job.failedReason, `The job "${label}"`, job.attemptsMade);
    if (!(outcome instanceof Error)) return outcome;
    // The saved state stays, for the next try.
    await this.ask(() => this.remove());
    this.round = undefined;
    // A failure from before we asked may have been mended since.
    if (!isOurs || (outcome instanceof LostPayload && ++this.losses < ATTEMPTS)) return 'again';
    throw outcome;
  }

  private noteStalls({ stalledCounter }: Job): void {
    const message = `The worker of the job "${this.order.label}" fell silent, so the job is queued again.`;
    if (stalledCounter > this.stalls) this.onProgress({ type: 'note', message });
    this.stalls = stalledCounter;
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
    // A worker that does this command's own jobs shows their progress.
    if (this.waitedMs < LONG_WAIT_MS || workers.some(({ job }) => job && channel.isOwn(job.id))) return;
    for (const { name, waitsFor, job } of workers) {
      if (waitsFor) this.tell('note', `The worker ${name} waits, since its machine is ${waitsFor}.`);
      else if (job)
        this.tell(
          'note',
          `The worker ${name} is busy with another command. "trimtab workers" shows its progress.`,
        );
    }
  }

  private async follow(): Promise<Uint8Array> {
    const [{ channel }, { label }] = [this, this.order];
    for (;;) {
      let timer: NodeJS.Timeout | undefined;
      const pollMs = Math.max(POLL_MS, POLL_MS_OF_EACH * channel.countJobs());
      const isLate = new Promise<boolean>((resolve) => {
        this.wake = () => resolve(false);
        timer = setTimeout(resolve, pollMs, true);
      });
      try {
        if (this.thrown) throw this.thrown.error;
        if (this.isStopped) throw new Error(`The job "${label}" was taken back.`);
        const found = await this.look();
        if (found === 'again') continue;
        if (found) return found;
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
      if (this.round) await this.channel.link.briefly(() => this.remove(({ finishedOn }) => !finishedOn));
      throw error;
    }
  }
}
