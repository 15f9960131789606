/** The peers' own Python, which lives in the cache folder. */
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cacheFolder } from '../../src/support/cache-folder.js';
import { sha256Of } from '../../src/support/digest.js';
import { packagePath } from '../../src/support/files.js';
import { writeJson } from '../../src/support/write.js';
import { KEEP_MEMORY } from '../processes.js';

const PINS = packagePath('scripts/peers/requirements.txt');
const SETTINGS = {
  ...KEEP_MEMORY,
  OMP_NUM_THREADS: '1',
  PYTHONDONTWRITEBYTECODE: '1',
  PYTHONWARNINGS: 'ignore',
};

/** Runs a script of `scripts/` on one thread, with a job that is saved as `jobFile`, and gives the JSON of its last line. */
export type Python = <T>(script: string, jobFile: string, job: object) => T;

/** Packages of `base` that have the pinned versions are not installed again. */
export function peersPython(base: string): Python {
  const folder = join(cacheFolder(), 'peers', sha256Of(base + readFileSync(PINS, 'utf8')).slice(0, 16));
  const [python, mark] = [join(folder, 'bin', 'python'), join(folder, 'complete')];
  if (!existsSync(mark)) {
    execFileSync(base, ['-m', 'venv', '--system-site-packages', folder], { stdio: 'inherit' });
    execFileSync(python, ['-m', 'pip', 'install', '-q', '-r', PINS], { stdio: 'inherit' });
    writeFileSync(mark, '');
  }
  return <T>(script: string, jobFile: string, job: object): T => {
    writeJson(jobFile, job);
    const printed = execFileSync(python, [packagePath(`scripts/${script}`), jobFile], {
      encoding: 'utf8',
      stdio: ['ignore', 'pipe', 'inherit'],
      env: { ...process.env, ...SETTINGS },
    });
    return JSON.parse(printed.trim().split('\n').at(-1)!) as T;
  };
}
