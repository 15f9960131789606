/** Starts the child of `child.ts` for one order, and waits until it is gone. */
import { fork } from 'node:child_process';
import { resolve, sep } from 'node:path';
import { cacheFolder } from '../../support/cache-folder.js';
import { packagePath } from '../../support/files.js';
import type { OnProgress } from '../../support/progress.js';
import { scrubbed } from '../../support/secrets.js';
import { errorOf } from '../failures.js';
import type { Order, Report } from './child.js';
import type { DataFacts } from './jobs.js';

const STDERR_KEPT = 1000;
/** For the step that is under way, and the checkpoint. */
const STOPPING_MS = 30_000;

/** `folder` becomes the child's working folder. Messages give the paths inside it from there. */
export async function supervise(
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
