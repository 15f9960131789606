import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { range } from '../src/support/numbers.js';

/** Starts this script again with `--run NAME` for each name, `jobs` of them at a time. */
export async function inProcesses(names: string[], jobs: number): Promise<void> {
  const waiting = [...names];
  await Promise.all(
    range(jobs).map(async () => {
      for (let name = waiting.shift(); name; name = waiting.shift()) {
        const args = [...process.execArgv, ...process.argv.slice(1), '--run', name];
        await promisify(execFile)(process.execPath, args);
        console.error(`${name} is done.`);
      }
    }),
  );
}
