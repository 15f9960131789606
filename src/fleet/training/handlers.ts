/** What `worker --train` does with its jobs. */
import { join, resolve } from 'node:path';
import { cacheFolder } from '../../support/cache-folder.js';
import { DivergenceError, InputError, messageOf } from '../../support/errors.js';
import { checkWritable, isFolder } from '../../support/files.js';
import type { OnProgress } from '../../support/progress.js';
import { handler, type Handler, type JobContext } from '../kinds.js';
import type { Order } from './child.js';
import { RUN_FOLDER } from './inputs.js';
import { DESCRIBE, RUN, type RunJob, type RunOutput } from './jobs.js';
import { DEFAULT_DOWNLOAD_GB, type TrainingWorkerOptions } from './options.js';
import { packed, unpacked } from './parcel.js';
import { readRunFiles, type RunFiles } from './run-files.js';
import { only } from './settings.js';
import { Stasher } from './stasher.js';
import { supervise } from './supervise.js';
import { withWorkFolder } from './work-folder.js';
import type { Access } from './worker-data.js';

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
async function stashed({ stash, onProgress }: JobContext): Promise<RunFiles | undefined> {
  const parcel = await stash.get();
  try {
    return parcel && unpacked(parcel, "The job's checkpoint in the queue");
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
  const stasher = new Stasher(async () => job.stash.set(packed(files(false))), job.onProgress);
  const onProgress: OnProgress = (event) =>
    event.type === 'checkpoint' ? stasher.changed() : job.onProgress(event);
  try {
    await supervise(order, folder, { signal: job.signal, onProgress });
    return { files: files(true) };
  } catch (error) {
    // As after a local run, the user gets the last good checkpoint to go on from.
    if (error instanceof DivergenceError) return { files: files(true), divergence: error.message };
    throw error;
  } finally {
    // Also after success, since the result may yet fail to reach the queue.
    await stasher.close();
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
        const start = (await stashed(job)) ?? input.start?.files;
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
