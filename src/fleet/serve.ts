/** The worker's end of the queue. BullMQ hands out the jobs, renews their locks, and takes back those of the dead. */
import { UnrecoverableError, WaitingError, Worker, type Job } from 'bullmq';
import { z } from 'zod';
import { abortable } from '../support/call.js';
import { InputError, messageOf } from '../support/errors.js';
import type { OnProgress, ProgressEvent } from '../support/progress.js';
import { scrubbed } from '../support/secrets.js';
import { LostParcel, toReason, Unfit } from './failures.js';
import {
  PREFIX,
  progressEvent,
  PROTOCOL,
  ticket,
  type Handler,
  type JobContext,
  type Lane,
} from './kinds.js';
import type { Link } from './link.js';
import { decode, encode, validated } from './message.js';
import { Parcels, parcelsOf } from './parcels.js';
import type { Presence } from './roster.js';
import { Turns } from './turns.js';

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
  private readonly parcels: Parcels;
  private readonly turns?: Turns;
  private current?: Promise<unknown>;

  constructor(private readonly service: Service) {
    const { lane, link, presence, lockSeconds, mostMegabytes, onProgress } = service;
    this.refusal = new Promise((_, reject) => (this.refuse = reject));
    this.parcels = new Parcels(link.redis, mostMegabytes);
    // Its own connections, so that no parcel stands before the renewal of a lock.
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
    const [{ parcels }, { lane, handlers, queue }, id] = [this, this.service, job.id!];
    const { protocol } = validated(job.data, ticket.pick({ protocol: true }), 'The job');
    const handler = handlers.find(({ kind }) => kind.name === job.name);
    if (protocol !== PROTOCOL || !handler)
      throw new InputError(
        'The job is from another release of Trimtab. Install the same one on every machine.',
      );
    const names = parcelsOf(id, validated(job.data, ticket, 'The job').round);
    const envelope = z.strictObject({
      lane: z.literal(lane.name),
      kind: z.literal(job.name),
      input: handler.kind.input,
    });
    const { input } = decode(await parcels.get(names.input, 'The job', id), envelope, 'The job');
    const stash: JobContext['stash'] = {
      get: () =>
        parcels.get(names.stash, 'The saved state').catch((error: unknown) => {
          if (error instanceof LostParcel) return undefined;
          throw error;
        }),
      set: (bytes) => parcels.put(names.stash, bytes, lane.keptMs),
    };
    const run = abortable((_: undefined, { onProgress }: { onProgress?: OnProgress; signal?: AbortSignal }) =>
      handler.run(input as never, { id, signal, onProgress: onProgress!, queue, stash }),
    );
    const content = encode(await run(undefined, { signal, onProgress: this.relay(job) }), 'The answer', true);
    done();
    await parcels.put(names.answer, content, lane.keptMs);
    return names.answer;
  }

  private async process(job: Job, token: string, signal: AbortSignal): Promise<string> {
    const [{ own }, { onProgress }] = [this.service.presence, this.service];
    const label = ticket.safeParse(job.data).data?.label ?? job.name;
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
