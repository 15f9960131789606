/** The worker's end of the queue. BullMQ hands out the jobs, renews their locks, and takes back those of the dead. */
import { UnrecoverableError, WaitingError, Worker, type Job } from 'bullmq';
import { z } from 'zod';
import { abortable } from '../support/call.js';
import { InputError, messageOf } from '../support/errors.js';
import type { OnProgress, ProgressEvent } from '../support/progress.js';
import { scrubbed } from '../support/secrets.js';
import type { Link } from './link.js';
import { claimMachine, type Release } from './machine.js';
import { Payloads, payloadsOf } from './payloads.js';
import type { Presence, WorkerRecord } from './presence.js';
import {
  decode,
  encode,
  LostPayload,
  PREFIX,
  progressEvent,
  PROTOCOL,
  jobData,
  toReason,
  Unfit,
  validated,
  type Handler,
  type JobContext,
  type Lane,
} from './protocol.js';

/** A shorter wait is not worth giving the job back. */
const PATIENCE_MS = 1000;
/** After a long wait, the machine is kept this long for the next job. */
const RESERVED_MS = 1000;

/** A device's worker takes a job only while it has its machine to itself, so that a free sibling gets the others. */
class Turns {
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

/** Stalled jobs are looked for this many times in the life of a lock. */
const CHECKS_IN_A_LOCK = 3;
const MOST_STALLS = 3;
const PROGRESS_MS = 500;
const RETRY_MS = 1000;
const REPEAT_MS = 60_000;

export interface Service {
  lane: Lane;
  handlers: Handler[];
  /** With its password. */
  queue: string;
  link: Link;
  presence: Presence;
  lockSeconds: number;
  mostMegabytes: number;
  onProgress: OnProgress;
}

class Server {
  readonly worker: Worker;
  /** Settles when this worker turns out to be unfit. */
  readonly refusal: Promise<never>;
  private refuse: (error: Unfit) => void = () => {};
  private readonly payloads: Payloads;
  private readonly turns?: Turns;
  private current?: Promise<unknown>;

  constructor(private readonly service: Service) {
    const { lane, link, presence, lockSeconds, mostMegabytes, onProgress } = service;
    this.refusal = new Promise((_, reject) => (this.refuse = reject));
    this.payloads = new Payloads(link.redis, mostMegabytes);
    // Its own connections, so that no payload stands before the renewal of a lock.
    this.worker = new Worker(
      lane.name,
      (job, token, signal) => (this.current = this.process(job, token!, signal!)),
      {
        connection: link.options,
        prefix: PREFIX,
        lockDuration: 1000 * lockSeconds,
        stalledInterval: Math.round((1000 * lockSeconds) / CHECKS_IN_A_LOCK),
        maxStalledCount: MOST_STALLS,
        runRetryDelay: RETRY_MS,
      },
    );
    if (lane.device) this.turns = new Turns(this.worker, presence.own);
    this.worker.on('lockRenewalFailed', (ids) => ids.forEach((id) => this.worker.cancelJob(id)));
    const toldAt = new Map<string, number>();
    this.worker.on('error', ({ name, message }) => {
      // The link tells of a lost connection, and `process` of a lost job.
      if (name !== 'ReplyError' || performance.now() - (toldAt.get(message) ?? -Infinity) < REPEAT_MS) return;
      toldAt.set(message, performance.now());
      onProgress({ type: 'warning', message: `Redis refused a command: ${message}` });
    });
  }

  private relay(job: Job): OnProgress {
    let sentAt = -Infinity;
    return (event: ProgressEvent) => {
      if (!progressEvent.safeParse(event).success) return;
      if (event.type === 'progress') {
        const { stage, done, total } = event;
        Object.assign(this.service.presence.own.job ?? {}, { stage, share: done / (total || 1) });
        if (done < total && performance.now() - sentAt < PROGRESS_MS) return;
        sentAt = performance.now();
      }
      if (this.service.link.isUp) job.updateProgress(event).catch(() => {});
    };
  }

  /** `done` gives up the machine, before the answer waits for a Redis that may be gone. */
  private async answer(job: Job, signal: AbortSignal, done: () => void): Promise<string> {
    const [{ payloads }, { lane, handlers, queue }, id] = [this, this.service, job.id!];
    const { protocol } = validated(job.data, jobData.pick({ protocol: true }), 'The job');
    const handler = handlers.find(({ kind }) => kind.name === job.name);
    if (protocol !== PROTOCOL || !handler)
      throw new InputError(
        'The job is from another release of Trimtab. Install the same one on every machine.',
      );
    const names = payloadsOf(id, validated(job.data, jobData, 'The job').round);
    const envelope = z.strictObject({
      lane: z.literal(lane.name),
      kind: z.literal(job.name),
      input: handler.kind.input,
    });
    const { input } = decode(await payloads.get(names.input, 'The job', id), envelope, 'The job');
    const savedState: JobContext['savedState'] = {
      get: () =>
        payloads.get(names.savedState, 'The saved state').catch((error: unknown) => {
          if (error instanceof LostPayload) return undefined;
          throw error;
        }),
      set: (bytes) => payloads.put(names.savedState, bytes, lane.keptMs),
    };
    const run = abortable((_: undefined, { onProgress }: { onProgress?: OnProgress; signal?: AbortSignal }) =>
      handler.run(input as never, { id, signal, onProgress: onProgress!, queue, savedState }),
    );
    const content = encode(await run(undefined, { signal, onProgress: this.relay(job) }), 'The answer', true);
    done();
    await payloads.put(names.answer, content, lane.keptMs);
    return names.answer;
  }

  private async process(job: Job, token: string, signal: AbortSignal): Promise<string> {
    const [{ own }, { onProgress }] = [this.service.presence, this.service];
    const label = jobData.safeParse(job.data).data?.label ?? job.name;
    const giveBack = async (): Promise<never> => {
      // Where the lock is lost, the job is no longer ours to give.
      await job.moveToWait(token).catch(() => {});
      throw new WaitingError();
    };
    const start = performance.now();
    try {
      const done = this.turns ? await this.turns.take() : () => {};
      if (!done) return await giveBack();
      own.job = { id: job.id!, label };
      const answer = await this.answer(job, signal, done).finally(done);
      own.done++;
      onProgress({
        type: 'note',
        message: `${label}: done in ${((performance.now() - start) / 1000).toFixed(1)} s`,
      });
      return answer;
    } catch (error) {
      if (error instanceof WaitingError) throw error;
      if (error instanceof Unfit) {
        await this.worker.pause(true);
        this.refuse(error);
      }
      if (error instanceof Unfit || signal.aborted) {
        onProgress({ type: 'note', message: `${label}: left to another attempt` });
        return await giveBack();
      }
      own.failed++;
      onProgress({ type: 'warning', message: scrubbed(`${label}: ${messageOf(error)}`) });
      const { reason, isFinal } = toReason(error, own.name);
      throw new (isFinal ? UnrecoverableError : Error)(scrubbed(reason));
    } finally {
      delete own.job;
    }
  }

  /** The job in hand goes back to the queue at once, after a training has saved its state. */
  async stop(): Promise<void> {
    const { worker, service } = this;
    this.turns?.stop();
    await worker.pause(true);
    worker.cancelAllJobs();
    await service.link.whileUp(async () => this.current);
    await service.link.briefly(() => worker.close(true));
  }
}

/** Serves until `signal` is aborted. */
export async function serve(service: Service, signal: AbortSignal | undefined): Promise<void> {
  const server = new Server(service);
  const stopped = new Promise<void>((resolve) => {
    if (signal?.aborted) resolve();
    signal?.addEventListener('abort', () => resolve(), { once: true });
  });
  try {
    await Promise.race([stopped, server.refusal]);
  } finally {
    await server.stop();
  }
}
