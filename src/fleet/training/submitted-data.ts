/** How a job names its data sets, and where their fingerprints come from. */
import { existsSync } from 'node:fs';
import { z } from 'zod';
import { fingerprintOf } from '../../data/fingerprint.js';
import { isUrl, SAMPLE } from '../../data/names.js';
import { checkEntries } from '../../methods/interleaved/tasks.js';
import { searchOptions } from '../../methods/registry.js';
import { only } from '../../options/config.js';
import { parseOptions, type Hooks } from '../../options/options.js';
import { parseTask } from '../../options/task-list.js';
import { InputError } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { TRAINING } from '../protocol.js';
import { fleetOf, withSession } from '../session.js';
import { checkNotModule } from './inputs.js';
import { DESCRIBE, type DataFacts, type DataJob, type DataSet } from './jobs.js';
import { trainingOptions } from './options.js';
import type { SentData } from './pending.js';
import { HIDDEN_QUERY } from './settings.js';
import { dataUrl, nameOfData, readingOf, type DescribeOptions, type Description } from './worker-data.js';

export interface Site {
  queue: string;
  queueWait?: number;
}

export interface DataOptions {
  data?: string;
  tasks?: string[];
}

async function ask(site: Site, job: DataJob, onProgress: OnProgress): Promise<DataFacts> {
  const fleet = await fleetOf(site);
  return fleet.submit(TRAINING, DESCRIBE, job, { label: `A look at ${nameOfData(job.source)}`, onProgress });
}

async function fingerprintHere(
  path: string | undefined,
  onProgress: OnProgress,
): Promise<string | undefined> {
  const isHere = path === undefined || (!isUrl(path) && existsSync(path));
  return isHere ? fingerprintOf(path ?? SAMPLE, onProgress) : undefined;
}

/** One for each task, or else that of `--data`. */
export function setsOf({ data, tasks }: DataOptions): { path?: string; task?: DataSet['task'] }[] {
  if (data && tasks) throw new InputError('Give the data with --data or with --tasks, not with both.');
  const entries = tasks?.map(parseTask);
  for (const path of entries?.map((entry) => entry.path) ?? [data]) if (path && isUrl(path)) dataUrl(path);
  if (!entries) return [{ path: data }];
  checkEntries(entries);
  return entries.map(({ path, ...task }) => ({
    path,
    task: only(task, ['name', 'kind']) as DataSet['task'],
  }));
}

function checkOneEach(given: string[] | undefined, sets: unknown[]): void {
  if (!given || given.length === sets.length) return;
  throw new InputError(
    `There are ${given.length} of --fingerprint and ${sets.length} data ${sets.length === 1 ? 'set' : 'sets'}. Give one for each, in their order.`,
  );
}

/** For a run that trains on this machine. A resumed run that names no data has its checkpoint's word for it. */
export async function checkFingerprints(
  given: object,
  onProgress: OnProgress = ignoreProgress,
): Promise<void> {
  const { data, tasks, resume } = searchOptions.shape;
  const options = parseOptions(z.object({ data, tasks, resume, ...trainingOptions }), given);
  if (!options.fingerprint || (options.resume && !options.data && !options.tasks)) return;
  const sets = setsOf(options);
  checkOneEach(options.fingerprint, sets);
  for (const [index, { path }] of sets.entries()) {
    const [found, expected] = [await fingerprintHere(path, onProgress), options.fingerprint[index]];
    if (found && found !== expected)
      throw new InputError(
        `The fingerprint of ${nameOfData(path)} is ${found}, but --fingerprint is ${expected}.`,
      );
  }
}

/** The names that travel. Only a call that has `named` a URL knows its query. */
export function sourcesOf(options: DataOptions, named: DataOptions): (string | undefined)[] {
  const tasks = named.tasks?.map((item) => parseTask(item).path);
  return setsOf(options).map(({ path }, index) => {
    const source = tasks?.[index] ?? named.data ?? path;
    if (source === undefined || !isUrl(source) || !source.endsWith(HIDDEN_QUERY)) return source;
    throw new InputError(
      `The query of ${nameOfData(source)} was not saved, since it may be a signature. Name the whole URL again with --${options.tasks ? 'tasks' : 'data'}.`,
    );
  });
}

/** Data that the user has just `named` goes by the copy here, if there is one. Other data keeps its `known` fingerprint. */
export async function dataToSend(
  options: DataOptions & { fingerprint?: string[] },
  { named, known, site }: { named: DataOptions; known: (string | undefined)[]; site: Site },
  onProgress: OnProgress,
): Promise<SentData[]> {
  const [sets, given] = [setsOf(options), options.fingerprint];
  checkOneEach(given, sets);
  const sent: SentData[] = [];
  for (const [index, source] of sourcesOf(options, named).entries()) {
    const fingerprint =
      given?.[index] ??
      (named.data || named.tasks ? undefined : known[index]) ??
      (await fingerprintHere(source, onProgress)) ??
      known[index] ??
      (await ask(site, { source }, onProgress)).fingerprint;
    onProgress({ type: 'note', message: `The fingerprint of ${nameOfData(source)} is ${fingerprint}` });
    sent.push({ source: sets[index].path, fingerprint });
  }
  return sent;
}

/** Asks a training worker about a data set that this machine may not have. A `fingerprint`, or a copy here, must match. */
export function describeData(
  options: Site & DescribeOptions & { fingerprint?: string | string[] },
  { onProgress = ignoreProgress }: Hooks = {},
): Promise<Description> {
  const { data: source, space, queue, queueWait } = options;
  return withSession(async () => {
    setsOf({ data: source });
    if (space) checkNotModule(space);
    const fingerprint = [options.fingerprint].flat()[0] ?? (await fingerprintHere(source, onProgress));
    return ask({ queue, queueWait }, { source, fingerprint, reading: await readingOf(options) }, onProgress);
  });
}
