import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { ifPossible } from '../src/support/errors.js';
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

/** The most memory that this process has held, in MiB. On Linux, `resourceUsage` would count its parent's too. */
export function peakMb(): number {
  const status = ifPossible(() => readFileSync('/proc/self/status', 'utf8'));
  return (status ? Number(/VmHWM:\s*(\d+)/.exec(status)![1]) : process.resourceUsage().maxRSS) / 1024;
}

/** For PyTorch's process, which without these spends most of its time in page faults. */
export const KEEP_MEMORY = {
  MALLOC_MMAP_THRESHOLD_: String(2 ** 30),
  MALLOC_TRIM_THRESHOLD_: String(2 ** 32),
};
