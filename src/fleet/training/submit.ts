/** Has a training worker do a `search` or a `prune`, and leaves in `out` what a local run would. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { checkNoModule, layered, type Config } from '../../pipeline/config.js';
import type { RunResult } from '../../pipeline/deliver.js';
import { withPaths } from '../../pipeline/option-paths.js';
import { parseOptions, type Hooks } from '../../pipeline/options.js';
import { RunFolder } from '../../pipeline/run-folder.js';
import type { SearchRequest } from '../../pipeline/search-options.js';
import { savedQueue } from '../../pipeline/sites.js';
import { isAborted } from '../../support/call.js';
import { DivergenceError, InputError } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { FleetUnavailable } from '../failures.js';
import { TRAINING } from '../kinds.js';
import { fleetOf, withSession } from '../session.js';
import { checkNotModule, placeInputs, readInputs, RUN_FOLDER } from './inputs.js';
import { INPUT_NAMES, RUN, type RunJob, type RunOutput } from './jobs.js';
import { checkOutput, land, placeFiles, PLACES } from './landing.js';
import { trainingOptions } from './options.js';
import {
  keepArrived,
  readPending,
  removePending,
  writePending,
  type Pending,
  type SentData,
} from './pending.js';
import { readRunFiles, taskNames } from './run-files.js';
import { COMMAND_OPTIONS, only, SETTINGS, type Command } from './settings.js';
import { dataToSend, recordedData, setsOf, type Site } from './submitted-data.js';

export { describeData } from './submitted-data.js';

type Options = SearchRequest['options'] & Partial<Site>;

interface Submission {
  command: Command;
  run: RunFolder;
  /** With the defaults, and those of a resumed run. */
  options: Options;
  /** What the user named, now or when the job was first sent. */
  asked: Config;
  /** Whether this very call named the data. */
  namesData: boolean;
  pending?: Pending;
  onProgress: OnProgress;
}

async function jobOf({ command, run, options, asked }: Submission, data: SentData[]): Promise<RunJob> {
  // A run that was stopped before its first checkpoint has all its options in its config.
  const isUnbegun = options.resume && !run.checkpoint && existsSync(run.file('config'));
  const isNamed = (name: string): boolean => isUnbegun || asked[name] !== undefined;
  const named = INPUT_NAMES.filter((name) => !run.checkpoint || isNamed(name));
  const sets = setsOf(options);
  return {
    command,
    settings: only(options, SETTINGS.filter(isNamed)),
    inputs: await readInputs(options, named),
    data: data.map(({ source, fingerprint }, index) => ({ source, fingerprint, task: sets[index].task })),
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
  const { command, run, options, asked, namesData, pending, onProgress } = submission;
  const { queue, queueWait } = options;
  if (!queue) throw new InputError('Training on workers needs --queue.');
  const site = { queue, queueWait };
  for (const path of INPUT_NAMES.flatMap((name) => (options as Config)[name] ?? []))
    checkNotModule(path as string);
  const known = [...(pending?.data ?? []), ...(run.checkpoint ? recordedData(run.path) : [])];
  const wanted = { ...options, ...only(asked, ['fingerprint']) };
  const data = await dataToSend(wanted, { isNamed: namesData, known, site }, onProgress);
  const job = await jobOf(submission, data);
  const translate = translator(job, submission);
  const fleet = await fleetOf(site);
  writePending(run.path, {
    command,
    queue: savedQueue(queue),
    options: asked,
    data,
    resumes: job.start !== undefined,
  });
  onProgress({ type: 'checkpoint', out: run.path, message: `The job is recorded in ${run.path}.` });

  function keep(output: RunOutput): void {
    checkOutput(output, taskNames(options));
    if (!output.divergence) return keepArrived(run.path, output.files);
    placeFiles(run, options, output.files);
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
  const schema = COMMAND_OPTIONS[command] as typeof COMMAND_OPTIONS.search;
  const parsed = parseOptions(z.object({ ...schema.shape, ...trainingOptions }).partial(), given);
  const named = only(
    parsed,
    [...SETTINGS, ...PLACES, 'fingerprint'].filter((name) => given[name] !== undefined),
  );
  setsOf(named);
  const wish = withPaths(named, (path) => resolve(path));
  const { out, resume, force } = parsed;
  const found = out && !(resume && force) ? readPending(out) : undefined;
  const earlier = found?.command === command ? found : undefined;
  const asked = earlier && resume ? layered(earlier.options, wish) : wish;
  const isSame = isDeepStrictEqual(asked, earlier?.options) && (resume || !earlier?.resumes);

  function within(
    pending: Pending | undefined,
    top: Config,
    use: (run: RunFolder, options: Options) => Promise<RunResult>,
  ): Promise<RunResult> {
    if (pending) checkNoModule(`The job in ${out}`, pending.options);
    // Whether the folder may be replaced was settled when the job was first sent.
    const before = pending && { ...pending.options, queue: pending.queue };
    const mode = pending && { resume: pending.resumes, force: !pending.resumes };
    const all = { ...layered(before ?? {}, top), ...mode };
    return RunFolder.with(command, schema, only(all, Object.keys(schema.shape)), use);
  }

  if (earlier?.arrived && (isSame || !force)) {
    const result = await within(earlier, { out }, (run, options) =>
      Promise.resolve(finish(run, options, earlier, onProgress)),
    );
    return isSame ? result : submit(command, given, onProgress);
  }
  if (found && !isSame) {
    const message = `${out} was waiting for a job with other options. This is a new job, which has none of that one's progress.`;
    onProgress({ type: 'warning', message });
  }
  const pending = isSame || resume ? earlier : undefined;
  const namesData = named.data !== undefined || named.tasks !== undefined;
  return within(pending, given, (run, options) =>
    send({ command, run, options, asked, namesData, pending, onProgress }),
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
