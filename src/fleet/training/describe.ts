/** What is known of a data set before any run on it. */
import { dataFor, problemOfData } from '../../options/problem.js';
import type { Problem } from '../../spaces/blocks.js';
import { loadSpace } from '../../spaces/load.js';
import type { OnProgress } from '../../support/progress.js';
import type { DataJob } from './jobs.js';
import { only } from './settings.js';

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
