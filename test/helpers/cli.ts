import { execFile } from 'node:child_process';
import { dirname } from 'node:path';
import { packagePath } from '../../src/support/files.js';
import { scratch } from './files.js';

/** Runs a bin of the built package, in an empty folder. `onStart` gets the process while it runs. */
export function runBin(
  args: string[],
  { bin = 'trimtab', env = {}, cwd = dirname(scratch('cwd')), onStart = undefined } = {},
) {
  return new Promise((resolve) => {
    const child = execFile(
      process.execPath,
      [packagePath(`dist/cli/${bin}.js`), ...args],
      { cwd, env: { ...process.env, ...env } },
      (error, stdout, stderr) => resolve({ status: error ? error.code : 0, stdout, stderr, cwd }),
    );
    onStart?.(child);
  });
}
