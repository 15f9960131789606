/** The options of those who send training jobs, and of the workers that take them. */
import { z } from 'zod';
import { BACKEND_NAMES } from '../../backend/names.js';
import { FINGERPRINT } from '../../data/names.js';
import { listOf, oneOf, path, real, text, whole } from '../../options/options.js';
import { DEFAULT_QUEUE_WAIT, fleetOptions } from '../../options/sites.js';

const PRINT = 'a fingerprint as "trimtab fingerprint" prints it, which starts with fp1-';
const PREFIX = 'an http:// or https:// URL without a password or a query';

export const DEFAULT_DOWNLOAD_GB = 20;

export const fingerprint = text(PRINT).regex(FINGERPRINT, { error: PRINT });
export const backend = oneOf(['auto', ...BACKEND_NAMES]);
export const threads = whole(1, 64);

/** A refusal quotes its value, which must not be a password. */
function masked(prefix: string): string {
  return typeof prefix === 'string' ? prefix.replace(/\/\/[^/]*@/, '//***@') : prefix;
}

function isPrefix(prefix: string): boolean {
  if (!URL.canParse(prefix)) return false;
  const { protocol, username, search, hash } = new URL(prefix);
  return /^https?:$/.test(protocol) && !username && !search && !hash;
}

export const trainingOptions = {
  fingerprint: listOf(fingerprint, PRINT)
    .optional()
    .describe(
      "What a training worker's copy of the data must have; once for each task [default: that of the copy here, or else the worker's]",
    ),
};

export const placeOptions = {
  trainOn: oneOf(['here', 'workers'])
    .optional()
    .describe(
      'Where to train [default: workers with --queue and no --device, else here; for --resume, as before]',
    ),
  ...trainingOptions,
};

export const trainingWorkerOptions = {
  dataDir: listOf(path, 'a path')
    .optional()
    .describe('Folder in which training jobs may name data; repeatable [default: none]'),
  allowUrl: listOf(z.preprocess(masked, text(PREFIX).refine(isPrefix, { error: PREFIX })), PREFIX)
    .optional()
    .describe('Prefix of the URLs from which training jobs may name data; repeatable [default: none]'),
  maxDownload: real('a number of gigabytes above 0', (value) => value > 0)
    .optional()
    .describe(
      `Gigabytes that data from a URL may take, packed or unpacked [default: ${DEFAULT_DOWNLOAD_GB}]`,
    ),
  queueWait: fleetOptions.queueWait.describe(
    `Seconds that a job waits for a device's worker, or for Redis [default: ${DEFAULT_QUEUE_WAIT}]`,
  ),
  workDir: path.optional().describe('Folder for the runs that are under way [default: work/ in the cache]'),
  threads: threads
    .optional()
    .describe('Threads of the built-in backend, unless a job names them [default: the cores, up to 8]'),
  backend: backend.optional().describe('Training backend, unless a job names one [default: auto]'),
};

export type TrainingWorkerOptions = z.output<z.ZodObject<typeof trainingWorkerOptions>>;
