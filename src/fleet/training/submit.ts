/** Has a training worker do a `search` or a `prune`, and leaves in `out` what a local run would. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { z } from 'zod';
import { only, type Config } from '../../options/config.js';
import { parseOptions, type Hooks } from '../../options/options.js';
import { savedQueue } from '../../options/sites.js';
import type { RunResult } from '../../report/result.js';
import { FILES, RunFolder } from '../../run/run-folder.js';
import { readRun, writeRunReport } from '../../run/stored-run.js';
import { isAborted } from '../../support/call.js';
import { DivergenceError, InputError, messageOf } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { removeUnfinished, writeJson } from '../../support/write.js';
import { FleetUnavailable, TRAINING } from '../protocol.js';
import { fleetOf, withSession } from '../session.js';
import { checkNotModule, placeInputs, readInputs, RUN_FOLDER } from './inputs.js';
import { INPUT_NAMES, RUN, type RunJob, type RunOutput } from './jobs.js';
import {
  keepArrived,
  onTopOfJob,
  removePending,
  requestOf,
  schemaFor,
  writePending,
  type Pending,
  type searchOptions,
  type SentData,
} from './pending.js';
import {
  checkRunFiles,
  filesIn,
  readRunFiles,
  taskNames,
  writeRunFiles,
  type RunFiles,
} from './run-files.js';
import { anyRun, DATA, placesOf, SETTINGS, withoutQueries, type Command } from './settings.js';
import { dataToSend, setsOf, sourcesOf, type DataOptions } from './submitted-data.js';

type Options = z.output<typeof searchOptions>;

/** Before anything in the folder changes. */
export function checkOutput({ files, divergence }: RunOutput, tasks: string[]): void {
  checkRunFiles(files, tasks);
  const models = tasks.length > 0 ? tasks.map((task) => `${task}/${FILES.model}`) : [FILES.model];
  const needed = [
    FILES.config,
    FILES.checkpoint,
    ...(divergence ? [] : [FILES.architecture, FILES.result, ...models]),
  ];
  const missing = needed.find((name) => !files.some((file) => file.name === name));
  if (missing) throw new Error(`The worker's answer lacks ${missing}.`);
}

function placeFiles(run: RunFolder, options: Options, files: RunFiles, data: SentData[]): void {
  const fingerprint = data[0].source === undefined ? undefined : data.map((each) => each.fingerprint);
  const own: Config = {
    ...only(options, placesOf(anyRun)),
    trainOn: 'workers',
    fingerprint,
  };
  if (run.checkpoint) removeUnfinished(run.path);
  else run.begin({ epochs: 0, ...options });
  writeRunFiles(run.path, files, own);
}

function withReport(folder: string, extra: object, onProgress: OnProgress): RunResult {
  const { result } = readRun(folder);
  try {
    writeRunReport(folder);
  } catch (error) {
    const message = `The run is complete, but its report failed: ${messageOf(error)}`;
    onProgress({ type: 'warning', message });
  }
  const whole = { ...result, ...extra, files: filesIn(folder) };
  writeJson(join(folder, FILES.result), whole);
  return whole;
}

/** Puts the files that a worker sent into the run's folder. Doing it again after a kill gives the same folder. */
function land(
  run: RunFolder,
  options: Options,
  files: RunFiles,
  dataSets: SentData[],
  onProgress: OnProgress,
): RunResult {
  placeFiles(run, options, files, dataSets);
  for (const task of taskNames(options)) withReport(join(run.path, task), {}, onProgress);
  return withReport(run.path, { dataSets: JSON.parse(JSON.stringify(dataSets)) as SentData[] }, onProgress);
}

export { describeData } from './submitted-data.js';

interface Submission {
  command: Command;
  run: RunFolder;
  /** With the defaults, and those of a resumed run. URLs are without their queries, so that no file gets them. */
  options: Options;
  /** What the user named, now or when the job was first sent. */
  asked: Config;
  /** The data as this very call named it, if it did. */
  named: DataOptions;
  pending?: Pending;
  onProgress: OnProgress;
}

/** A run that was stopped before its first checkpoint has all its options in its config. */
function isUnbegun({ run, options }: Submission): boolean {
  return options.resume === true && !run.checkpoint && existsSync(run.file('config'));
}

/** Defaults stay behind, since a strategy may have its own. */
async function jobOf(submission: Submission, data: SentData[]): Promise<RunJob> {
  const { command, run, options, asked } = submission;
  const isNamed = (name: string): boolean => isUnbegun(submission) || asked[name] !== undefined;
  const named = INPUT_NAMES.filter(isNamed);
  const [sets, sources] = [setsOf(options), sourcesOf(options, submission.named)];
  return {
    command,
    settings: only(options, SETTINGS.filter(isNamed)),
    inputs: await readInputs(run.checkpoint ? options : only(options, named), named),
    data: data.map(({ fingerprint }, index) => ({
      source: sources[index],
      fingerprint,
      task: sets[index].task,
    })),
    ...only(options, ['device', 'threads', ...(options.backend === 'auto' ? [] : ['backend'])]),
    ...(run.checkpoint && { start: { files: readRunFiles(run.path, taskNames(options)), named } }),
  };
}

/** Puts the user's own paths where a worker's message has those of the job's folder. */
function translator({ inputs }: RunJob, { run, options }: Submission): (message: string) => string {
  const paths: [string, string][] = [[RUN_FOLDER, run.path]];
  placeInputs(inputs, (path, _, option, index) =>
    paths.push([path, [(options as Config)[option]].flat()[index] as string]),
  );
  return (message) => paths.reduce((text, [theirs, own]) => text.split(theirs).join(own), message);
}

async function send(submission: Submission): Promise<RunResult> {
  const { command, run, options, asked, named, pending, onProgress } = submission;
  const { queue, queueWait } = options;
  if (!queue) throw new InputError('Training on workers needs --queue.');
  const site = { queue, queueWait };
  for (const path of INPUT_NAMES.flatMap((name) => (options as Config)[name] ?? []))
    checkNotModule(path as string);
  const known = setsOf(options).map(({ path }, index) => {
    const sent = pending?.data[index];
    return sent && sent.source === path ? sent.fingerprint : run.checkpoint && options.fingerprint?.[index];
  });
  const wanted = { ...options, fingerprint: asked.fingerprint as string[] | undefined };
  const data = await dataToSend(wanted, { named, known, site }, onProgress);
  const job = await jobOf(submission, data);
  const translate = translator(job, submission);
  const fleet = await fleetOf(site);
  writePending(run.path, {
    command,
    queue: savedQueue(queue),
    options: asked,
    data,
    resumes: job.start !== undefined || isUnbegun(submission),
  });
  onProgress({ type: 'checkpoint', out: run.path, message: `The job is recorded in ${run.path}.` });

  function keep(output: RunOutput): void {
    checkOutput(output, taskNames(options));
    if (!output.divergence) return keepArrived(run.path, output.files);
    placeFiles(run, options, output.files, data);
    removePending(run.path);
  }
  let output: RunOutput;
  try {
    output = await fleet.submit(TRAINING, RUN, job, {
      label: `The ${command} for ${run.path}`,
      onProgress: (event) =>
        onProgress(event.type === 'progress' ? event : { ...event, message: translate(event.message) }),
      keep,
    });
  } catch (error) {
    if (isAborted() || !(error instanceof Error)) throw error;
    // The same job would be refused again, so there is nothing to go on with.
    if (error instanceof InputError && !(error instanceof FleetUnavailable)) removePending(run.path);
    error.message = translate(error.message);
    throw error;
  }
  if (output.divergence) throw new DivergenceError(translate(output.divergence));
  return finish(run, options, { arrived: output.files, data }, onProgress);
}

function finish(
  run: RunFolder,
  options: Options,
  { arrived, data }: Pick<Pending, 'arrived' | 'data'>,
  onProgress: OnProgress,
): RunResult {
  try {
    const result = land(run, options, arrived!, data, onProgress);
    removePending(run.path);
    return result;
  } catch (error) {
    // A full disk can be mended, but an invalid answer would stay in the way.
    if (error instanceof InputError) removePending(run.path);
    throw error;
  }
}

async function submit(command: Command, given: Config, onProgress: OnProgress): Promise<RunResult> {
  const schema = schemaFor(command);
  const parsed = parseOptions(schema.partial(), given);
  const named: DataOptions = only(parsed, DATA);
  setsOf(withoutQueries(named));
  const request = requestOf(command, given);
  const { asked, earlier, isSame, isOther } = request;
  const { out, resume, force } = parsed;
  if (earlier?.arrived && (isSame || !force)) {
    const own = onTopOfJob({ ...request, isSame: true }, { out });
    const result = await RunFolder.with(command, schema, own, (run, options) =>
      Promise.resolve(finish(run, options, earlier, onProgress)),
    );
    return isSame ? result : submit(command, given, onProgress);
  }
  const all = onTopOfJob(request, { ...given, ...withoutQueries(named), trainOn: 'workers' });
  if (isOther) {
    const message = `${out} was waiting for a job with other options. This is a new job, which has none of that one's progress.`;
    onProgress({ type: 'warning', message });
  }
  const pending = isSame || resume ? earlier : undefined;
  return RunFolder.with(command, schema, all, (run, options) =>
    send({ command, run, options, asked, named, pending, onProgress }),
  );
}

/** A call that was killed, and is made again, finds its job in the queue or its result in `out`. */
export function runOnWorkers(
  command: Command,
  given: object,
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<RunResult> {
  return withSession(() => submit(command, given as Config, onProgress));
}
