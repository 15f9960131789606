/** The folder of one job under `--work-dir`. What outlives a worker is in the job's saved state, and not here. */
import { existsSync, mkdirSync, readdirSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { InputError } from '../../support/errors.js';
import { checkWritable } from '../../support/files.js';
import { lock } from '../../support/lock.js';
import { isPlainName } from '../file-names.js';

/** Only a folder that has this file is ever removed. */
const MARK = '.trimtab-job';
const POLL_MS = 1000;

/** Gives nothing while another process has the folder. */
async function tryClaim(folder: string): Promise<(() => void) | undefined> {
  const what = 'The folder of this job';
  try {
    return await lock(folder, what);
  } catch (error) {
    if (error instanceof InputError && error.message.startsWith(what)) return undefined;
    throw error;
  }
}

function remove(folder: string): void {
  if (existsSync(join(folder, MARK))) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
}

/** Clears away what killed workers left. */
async function removeAbandoned(workDir: string): Promise<void> {
  for (const name of readdirSync(workDir).filter((each) => existsSync(join(workDir, each, MARK)))) {
    const release = await tryClaim(join(workDir, name));
    if (release) remove(join(workDir, name));
    release?.();
  }
}

export async function withWorkFolder<T>(
  workDir: string,
  { id, signal }: { id: string; signal: AbortSignal },
  use: (folder: string) => Promise<T>,
): Promise<T> {
  if (!isPlainName(id)) throw new InputError("The job's id cannot name a folder.");
  checkWritable(workDir);
  mkdirSync(workDir, { recursive: true, mode: 0o700 });
  await removeAbandoned(workDir);
  const folder = join(realpathSync(workDir), id);
  let release;
  // A worker that shares the work folder, and has lost this job, may still be stopping.
  while (!(release = await tryClaim(folder))) await setTimeout(POLL_MS, undefined, { signal });
  try {
    remove(folder);
    mkdirSync(folder, { recursive: true });
    if (readdirSync(folder).length > 0) throw new InputError(`${folder} is in the way of this job's folder.`);
    writeFileSync(join(folder, MARK), '');
    return await use(folder);
  } finally {
    remove(folder);
    release();
  }
}
