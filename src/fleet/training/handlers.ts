/** What `worker --train` does with its jobs. */
import { fork } from 'node:child_process';
import { join, resolve, sep } from 'node:path';
import { only } from '../../options/config.js';
import { cacheFolder } from '../../support/cache-folder.js';
import { DivergenceError, InputError, messageOf } from '../../support/errors.js';
import { checkWritable, isFolder, packagePath } from '../../support/files.js';
import type { OnProgress } from '../../support/progress.js';
import { scrubbed } from '../../support/secrets.js';
import { errorOf, handler, type Handler, type JobContext } from '../protocol.js';
import type { Order, Report } from './child.js';
import { RUN_FOLDER } from './inputs.js';
import { DESCRIBE, RUN, type DataFacts, type RunJob, type RunOutput } from './jobs.js';
import { DEFAULT_DOWNLOAD_GB, type TrainingWorkerOptions } from './options.js';
import { packed, readRunFiles, unpacked, type RunFiles } from './run-files.js';
import { withWorkFolder } from './work-folder.js';
import type { Access } from './worker-data.js';

const LEAST_PAUSE_MS = 2000;
/** A copy that waited for Redis to come back says nothing about the next. */
const MOST_PAUSE_MS = 120_000;
/** The pause after a copy is at least this many times as long as the copy took. */
const PAUSE_FACTOR = 20;

/** Copies a run's checkpoints to its job's saved state, as often as that stays cheap. */
class CheckpointUploader {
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

  /** The saved state has the last checkpoint afterwards. */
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

const STDERR_KEPT = 1000;
/** For the step that is under way, and the checkpoint. */
const STOPPING_MS = 30_000;

/**
 * Starts the child of `child.ts` for one order, and waits until it is gone.
 * `folder` becomes the child's working folder. Messages give the paths inside it from there.
 */
async function supervise(
  order: Order,
  folder: string,
  { signal, onProgress }: { signal: AbortSignal; onProgress: OnProgress },
): Promise<DataFacts | undefined> {
  signal.throwIfAborted();
  const child = fork(packagePath('dist/fleet/training/child.js'), {
    cwd: folder,
    env: { ...process.env, TRIMTAB_CACHE_DIR: resolve(cacheFolder()) },
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
  });
  const plain = (text: string): string => scrubbed(text.replaceAll(folder + sep, ''));
  let stderr = '';
  let outcome: Exclude<Report, { type: 'event' }> | undefined;
  let timer: NodeJS.Timeout | undefined;
  function stop(): void {
    child.send('stop', () => {});
    timer = setTimeout(() => child.kill('SIGKILL'), STOPPING_MS);
  }
  child.stderr!.on('data', (chunk: Buffer) => (stderr = (stderr + chunk.toString()).slice(-STDERR_KEPT)));
  child.on('message', (report: Report) => {
    if (report.type !== 'event') return void (outcome = report);
    const { event } = report;
    if (event.type !== 'progress') onProgress({ ...event, message: plain(event.message) });
    else if (!signal.aborted) onProgress(event);
  });
  signal.addEventListener('abort', stop);
  // A failure to send means that the child has ended, which is explained below.
  child.send(order, () => {});
  const cause = await new Promise<string>((ended) => {
    child.on('error', ({ message }) => ended(message));
    child.on('close', (status, killedBy) => ended(killedBy ?? `status ${status}`));
  });
  signal.removeEventListener('abort', stop);
  clearTimeout(timer);
  if (outcome?.type === 'done') return outcome.facts;
  signal.throwIfAborted();
  if (outcome) throw errorOf(outcome.kind, plain(outcome.message));
  const advice = cause === 'SIGKILL' ? ' The machine may have run out of memory.' : '';
  throw new Error(`The training process stopped (${cause}).${advice} ${plain(stderr)}`.trim());
}

function accessOf({
  dataDir = [],
  allowUrl = [],
  maxDownload = DEFAULT_DOWNLOAD_GB,
}: TrainingWorkerOptions): Access {
  const missing = dataDir.find((folder) => !isFolder(folder));
  if (missing) throw new InputError(`--data-dir ${missing} is not a folder.`);
  return { dataDir: dataDir.map((folder) => resolve(folder)), allowUrl, mostBytes: 1e9 * maxDownload };
}

/** What an earlier attempt at the job left. */
async function savedFiles({ savedState, onProgress }: JobContext): Promise<RunFiles | undefined> {
  const payload = await savedState.get();
  try {
    return payload && unpacked(payload, "The job's checkpoint in the queue");
  } catch (error) {
    onProgress({ type: 'warning', message: `${messageOf(error)} The job starts again.` });
    return undefined;
  }
}

async function train(
  order: Extract<Order, { job: RunJob }>,
  job: JobContext,
  folder: string,
): Promise<RunOutput> {
  const tasks = order.job.data.flatMap(({ task }) => task?.name ?? []);
  const files = (withModels: boolean): RunFiles =>
    readRunFiles(join(folder, RUN_FOLDER), tasks, { withModels });
  const uploader = new CheckpointUploader(
    async () => job.savedState.set(packed(files(false))),
    job.onProgress,
  );
  const onProgress: OnProgress = (event) =>
    event.type === 'checkpoint' ? uploader.changed() : job.onProgress(event);
  try {
    await supervise(order, folder, { signal: job.signal, onProgress });
    return { files: files(true) };
  } catch (error) {
    // As after a local run, the user gets the last good checkpoint to go on from.
    if (error instanceof DivergenceError) return { files: files(true), divergence: error.message };
    throw error;
  } finally {
    // Also after success, since the result may yet fail to reach the queue.
    await uploader.close();
  }
}

export function trainingHandlers(options: TrainingWorkerOptions): Handler[] {
  const access = accessOf(options);
  const workDir = resolve(options.workDir ?? join(cacheFolder(), 'work'));
  checkWritable(workDir);
  return [
    handler(RUN, (input, job) =>
      withWorkFolder(workDir, job, async (folder) => {
        const means = { queue: job.queue, ...only(options, ['threads', 'backend', 'queueWait']) };
        const start = (await savedFiles(job)) ?? input.start?.files;
        return train({ type: 'run', job: input, access, start, means }, job, folder);
      }),
    ),
    handler(DESCRIBE, (input, job) =>
      withWorkFolder(
        workDir,
        job,
        async (folder) => (await supervise({ type: 'describe', job: input, access }, folder, job))!,
      ),
    ),
  ];
}
