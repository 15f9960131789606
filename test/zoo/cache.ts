/** Models that Python scripts make. Each set is made once, into a folder that is named by its script's hash. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import envPaths from 'env-paths';

export const ZOO_SCRIPT = fileURLToPath(new URL('export.py', import.meta.url));

/** Without `names`, a script makes all of its models. */
export function cacheFolder(script: string, names: string[] = []): string {
  const hash = createHash('sha256').update(readFileSync(script)).update(names.join()).digest('hex');
  const root = process.env.TRIMTAB_TEST_CACHE ?? envPaths('trimtab-tests', { suffix: '' }).cache;
  return join(root, `${basename(script, '.py')}-${hash.slice(0, 16)}`);
}

/** The folder appears only once it is whole. `python` is asked for only if there is work to do. */
export async function made(python: () => string, script: string, names: string[] = []): Promise<string> {
  const folder = cacheFolder(script, names);
  if (existsSync(folder)) return folder;
  const interpreter = python();
  mkdirSync(join(folder, '..'), { recursive: true });
  const partial = mkdtempSync(`${folder}.partial-`);
  try {
    await promisify(execFile)(interpreter, ['-B', script, partial, ...names]);
    // Another process may have finished first.
    if (!existsSync(folder)) renameSync(partial, folder);
  } finally {
    rmSync(partial, { recursive: true, force: true });
  }
  return folder;
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  console.log(await made(() => process.env.TRIMTAB_TEST_PYTHON ?? 'python3', ZOO_SCRIPT));
