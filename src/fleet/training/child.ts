/** The process in which a training worker does one job, so that its own event loop is free to renew the locks. */
import { confinedTo } from '../../data/files/confinement.js';
import { only, type Config } from '../../options/config.js';
import type { Hooks } from '../../options/options.js';
import { endWithParent } from '../../runtime/process.js';
import { abortable } from '../../support/call.js';
import { messageOf } from '../../support/errors.js';
import type { ProgressEvent } from '../../support/progress.js';
import { pruneHere, searchHere } from '../commands.js';
import { tagOf, type Tag } from '../protocol.js';
import type { Located } from './data-cache.js';
import { RUN_FOLDER, writeInputs } from './inputs.js';
import { INPUT_NAMES, type DataFacts, type DataJob, type RunJob } from './jobs.js';
import { writeRunFiles, type RunFiles } from './run-files.js';
import { locate, problemIn, type Access } from './worker-data.js';

interface RunOrder {
  type: 'run';
  job: RunJob;
  access: Access;
  /** Where to go on from. */
  start?: RunFiles;
  /** The worker's queue, threads and backend. */
  means: Config;
}

interface DataOrder {
  type: 'describe';
  job: DataJob;
  access: Access;
}

export type Order = RunOrder | DataOrder;

export type Report =
  | { type: 'event'; event: ProgressEvent }
  | { type: 'done'; facts?: DataFacts }
  | { type: 'failed'; kind: Tag; message: string };

const PROGRESS_MS = 100;

async function describe({ job, access }: DataOrder, hooks: Hooks): Promise<DataFacts> {
  const { path, folders, fingerprint } = await locate(job, access, hooks);
  const { reading } = job;
  const problem = reading && (await confinedTo(folders, () => problemIn(path, reading, hooks.onProgress)));
  return { fingerprint, problem };
}

function dataOptions({ data }: RunJob, found: Located[]): { data?: string; tasks?: string[] } {
  const tasks = data.flatMap(({ task }, index) =>
    task ? `${task.name}${task.kind ? `:${task.kind}` : ''}=${found[index].path}` : [],
  );
  return tasks.length > 0 ? { tasks } : { data: data[0].source && found[0].path };
}

async function run({ job, access, start, means }: RunOrder, hooks: Hooks): Promise<undefined> {
  const found: Located[] = [];
  for (const set of job.data) found.push(await locate(set, access, hooks));
  const inputs = writeInputs(job.inputs);
  const own = { ...dataOptions(job, found), ...means, ...only(job, ['device', 'backend', 'threads']) };
  if (start) writeRunFiles(RUN_FOLDER, start, { ...inputs, ...own });
  const options = {
    ...job.settings,
    ...only(inputs, job.start?.named ?? INPUT_NAMES),
    ...own,
    out: RUN_FOLDER,
    resume: start !== undefined,
  } as const;
  const folders = found.flatMap((each) => each.folders);
  await confinedTo(folders, () => ({ search: searchHere, prune: pruneHere })[job.command](options, hooks));
}

function tell(report: Report, then = (): void => {}): void {
  process.send!(report, then);
}

let toldAt = -Infinity;
function onProgress(event: ProgressEvent): void {
  if (event.type === 'progress') {
    if (event.done < event.total && performance.now() - toldAt < PROGRESS_MS) return;
    toldAt = performance.now();
  }
  tell({ type: 'event', event });
}

const controller = new AbortController();
const obey = abortable((order: Order, hooks: Hooks) =>
  order.type === 'run' ? run(order, hooks) : describe(order, hooks),
);

async function outcomeOf(order: Order): Promise<Report> {
  try {
    return { type: 'done', facts: await obey(order, { signal: controller.signal, onProgress }) };
  } catch (error) {
    return { type: 'failed', kind: tagOf(error), message: messageOf(error) };
  }
}

process.on('message', (order: Order | 'stop') => {
  if (order === 'stop') controller.abort(new Error('The worker stopped the job.'));
  else void outcomeOf(order).then((outcome) => tell(outcome, () => process.exit()));
});
// A terminal or a service manager signals every process. The worker decides, so that the checkpoint gets stored.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => {});
endWithParent();
