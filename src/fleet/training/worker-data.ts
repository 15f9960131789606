/** Finds a job's data on the worker, and checks that it is what the submitter meant. */
import { existsSync } from 'node:fs';
import { isAbsolute, resolve } from 'node:path';
import { checkAllowed, confinedTo, isAllowed } from '../../data/files/confinement.js';
import { fingerprintOf } from '../../data/fingerprint.js';
import { isUrl, SAMPLE } from '../../data/names.js';
import { only } from '../../options/config.js';
import type { Hooks } from '../../options/options.js';
import { dataFor, problemOfData } from '../../options/problem.js';
import type { Problem } from '../../spaces/blocks.js';
import { loadSpace } from '../../spaces/load.js';
import { InputError } from '../../support/errors.js';
import type { OnProgress } from '../../support/progress.js';
import { fetched, type Located } from './data-cache.js';
import { shown, type Permission } from './download.js';
import type { DataJob } from './jobs.js';

export interface Access extends Permission {
  /** Absolute. */
  dataDir: string[];
}

/** A password in it would be saved with the run, and stored in the queue. */
export function dataUrl(source: string): URL {
  const url = URL.canParse(source) ? new URL(source) : undefined;
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) return url;
  throw new InputError(
    'The URL of a data set must be a valid http:// or https:// URL, without a user or a password.',
  );
}

export function nameOfData(source?: string): string {
  return source === undefined ? 'the bundled sample' : isUrl(source) ? shown(dataUrl(source)) : source;
}

function find(source: string, folders: string[]): string {
  if (folders.length === 0)
    throw new InputError(
      `The worker cannot read the data ${source}, since it was started without --data-dir.`,
    );
  const candidates = isAbsolute(source)
    ? [resolve(source)]
    : folders.map((folder) => resolve(folder, source));
  // What lies outside is refused whether it exists or not.
  const allowed = candidates.filter(isAllowed);
  if (allowed.length === 0) checkAllowed(candidates[0]);
  const found = allowed.find((path) => existsSync(path));
  if (found) return found;
  throw new InputError(`The worker has no data ${source} in its --data-dir: ${folders.join(', ')}.`);
}

function onDisk(source: string | undefined, { dataDir }: Access, { onProgress }: Hooks): Promise<Located> {
  const folders = source === undefined ? [SAMPLE] : dataDir;
  return confinedTo(folders, async () => {
    const path = source === undefined ? SAMPLE : find(source, folders);
    return { path, folders, fingerprint: await fingerprintOf(path, onProgress) };
  });
}

export async function locate(
  { source, fingerprint }: DataJob,
  access: Access,
  hooks: Hooks,
): Promise<Located> {
  const found = await (source !== undefined && isUrl(source)
    ? fetched(dataUrl(source), fingerprint, access, hooks)
    : onDisk(source, access, hooks));
  if (fingerprint === undefined || found.fingerprint === fingerprint) return found;
  throw new InputError(
    `The worker's copy of ${nameOfData(source)} has the fingerprint ${found.fingerprint}, but the job is for ${fingerprint}. ` +
      `Give the worker the same files, or pass --fingerprint ${found.fingerprint} to train on its own.`,
  );
}

type Reading = NonNullable<DataJob['reading']>;

export interface DescribeOptions extends Omit<Reading, 'usualTask'> {
  data?: string;
  /** It says which task is usual. */
  space?: string;
  /** The data is for a model, which has its own problem. Only the fingerprint is found. */
  unlabelled?: boolean;
}

export interface Description {
  fingerprint: string;
  problem?: Problem;
}

export async function readingOf(options: DescribeOptions): Promise<Reading | undefined> {
  if (options.unlabelled) return undefined;
  const usualTask = options.space && (await loadSpace(options.space)).task;
  return only({ ...options, usualTask }, ['input', 'classes', 'task', 'mask', 'usualTask']);
}

export async function problemIn(
  data: string,
  { usualTask, ...options }: Reading,
  onProgress?: OnProgress,
): Promise<Problem> {
  return problemOfData(await dataFor({ ...options, data }, { usualTask, onProgress }), options);
}
