/** The submitter's end of the queue. */
import { Queue, QueueEvents } from 'bullmq';
import { tellCaller } from '../support/call.js';
import { sha256Of } from '../support/digest.js';
import type { OnProgress } from '../support/progress.js';
import { JobTracker, type Channel } from './job.js';
import { Link } from './link.js';
import { Payloads } from './payloads.js';
import {
  decode,
  deviceLane,
  encode,
  PREFIX,
  TRAINING,
  validated,
  type JobKind,
  type Lane,
} from './protocol.js';
import { readWorkers, type WorkerRecord } from './presence.js';

const WORKERS_MS = 500;
/** A read of events that Redis never answers keeps the process alive for about this long. */
const LISTENING_MS = 2000;
const EVENTS_KEPT = 2000;
/** A worker's record names a job for some seconds after its end. Far fewer jobs than this end in that time. */
const ENDED_KEPT = 1000;

export interface Submission<Out> {
  /** What workers and messages call the job. It is no part of its identity. */
  label: string;
  onProgress: OnProgress;
  /** The answer stays in Redis until this has stored it. */
  keep?: (output: Out) => void | Promise<void>;
}

export class Fleet {
  private readonly channels = new Map<string, Channel>();
  private readonly jobs = new Map<string, { tracker: JobTracker; answer: Promise<Uint8Array> }>();
  /** The ids of the latest jobs that ended, oldest first. */
  private readonly ended: string[] = [];
  private lastWorkers?: { at: number; workers: Promise<WorkerRecord[]> };

  private constructor(
    private readonly link: Link,
    private readonly waitSeconds: number,
  ) {}

  static async open(queue: string, waitSeconds: number): Promise<Fleet> {
    return new Fleet(await Link.open(queue, tellCaller), waitSeconds);
  }

  /** Those that live, as of a moment ago. */
  workers(): Promise<WorkerRecord[]> {
    if (!this.lastWorkers || performance.now() - this.lastWorkers.at > WORKERS_MS)
      this.lastWorkers = { at: performance.now(), workers: readWorkers(this.link.redis) };
    const { workers } = this.lastWorkers;
    return this.link.within(this.waitSeconds, () => workers);
  }

  /** The jobs of training, and of each device that has had a worker or a job. */
  backlogs(): Promise<{ device?: string; waiting: number; running: number }[]> {
    const { redis } = this.link;
    return this.link.within(this.waitSeconds, async () => {
      const devices = new Set<string>();
      for await (const keys of redis.scanStream({
        match: `${PREFIX}:${deviceLane('*').name}:meta`,
        count: 1000,
      }))
        for (const key of keys as string[]) devices.add(key.split(':')[1].slice(deviceLane('').name.length));
      for (const { device } of await this.workers()) if (device) devices.add(device);
      const backlogs = [...[...devices].sort().map(deviceLane), TRAINING].map(async ({ name, device }) => {
        const queue = new Queue(name, { connection: redis, prefix: PREFIX, skipMetasUpdate: true });
        queue.on('error', () => {});
        const { waiting, delayed, active } = await queue.getJobCounts('waiting', 'delayed', 'active');
        await queue.close();
        return { device, waiting: waiting + delayed, running: active };
      });
      return Promise.all(backlogs);
    });
  }

  private channelOf(lane: Lane): Channel {
    const known = this.channels.get(lane.name);
    if (known) return known;
    const { link, waitSeconds } = this;
    const streams = { events: { maxLen: EVENTS_KEPT } };
    const queue = new Queue(lane.name, { connection: link.redis, prefix: PREFIX, streams });
    const events = new QueueEvents(lane.name, {
      connection: link.options,
      prefix: PREFIX,
      blockingTimeout: LISTENING_MS,
    });
    // Commands fail by themselves, and a job that misses an event asks again.
    queue.on('error', () => {});
    events.on('error', () => {});
    for (const end of ['completed', 'failed'] as const)
      events.on(end, ({ jobId }: { jobId: string }) => this.jobs.get(jobId)?.tracker.wake());
    events.on('progress', ({ jobId, data }) => this.jobs.get(jobId)?.tracker.hear(data));
    const channel: Channel = {
      lane,
      queue,
      events,
      link,
      waitSeconds,
      payloads: new Payloads(link.redis),
      workers: () => this.workers(),
      countJobs: () => this.jobs.size,
      isOwn: (id) => this.jobs.has(id) || this.ended.includes(id),
      told: new Set(),
    };
    this.channels.set(lane.name, channel);
    return channel;
  }

  /** A job that is there already, from this process or another, is waited for and not done again. */
  async submit<In, Out>(
    lane: Lane,
    kind: JobKind<In, Out>,
    input: In,
    { label, onProgress, keep }: Submission<Out>,
  ): Promise<Out> {
    const what = `The job "${label}"`;
    const content = encode(
      { lane: lane.name, kind: kind.name, input: validated(input, kind.input, what) },
      what,
    );
    const id = sha256Of(content);
    let own = this.jobs.get(id);
    if (!own) {
      const tracker = new JobTracker(
        this.channelOf(lane),
        { id, kind: kind.name, label, content },
        onProgress,
      );
      this.jobs.set(id, (own = { tracker, answer: tracker.run() }));
    }
    try {
      const output = decode(await own.answer, kind.output, `The answer to "${label}"`);
      await keep?.(output);
      if (this.jobs.get(id) === own) await own.tracker.forget();
      return output;
    } finally {
      if (this.jobs.get(id) === own) this.end(id);
    }
  }

  private end(id: string): void {
    this.jobs.delete(id);
    if (this.ended.push(id) > ENDED_KEPT) this.ended.shift();
  }

  /** Jobs that no worker has begun are taken back. The others go on, and a later call finds their answers. */
  async close(): Promise<void> {
    const open = [...this.jobs.values()];
    for (const { tracker } of open) tracker.stop();
    await this.link.briefly(() => Promise.allSettled(open.map(({ answer }) => answer)));
    const parts = [...this.channels.values()].flatMap(({ queue, events }) => [queue, events]);
    await this.link.briefly(() => Promise.all(parts.map((part) => part.close())));
    this.link.close();
  }
}
