/** One matrix product on one thread, in each engine, as a share of what the core can do. The best of 40 counts. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import type { BuiltinBackend } from '../../src/backend/builtin/backend.js';
import type { BackendName } from '../../src/backend/names.js';
import { selectBackend } from '../../src/backend/select.js';
import { packagePath } from '../../src/support/files.js';
import { formatPercent, range, roundTo } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { PEER } from './workloads.js';

const [ROWS, SIDE] = [2048, 768];

async function ownRate(backend: BackendName): Promise<[string, number]> {
  const description = await selectBackend({ backend, threads: 1 }, ignoreProgress);
  const [a, b] = [ROWS, SIDE].map((rows) => tf.tensor(new Random(rows).floats(rows * SIDE), [rows, SIDE]));
  const times = range(40).map(() => {
    const start = performance.now();
    tf.matMul(a, b).dispose();
    (tf.backend() as BuiltinBackend).pool.finish();
    return (performance.now() - start) / 1000;
  });
  return [description, (ROWS * SIDE * SIDE) / Math.min(...times)];
}

export async function compareProducts(
  backends: BackendName[],
  pythons: string[],
  folder: string,
): Promise<void> {
  const program = join(folder, 'peak');
  execFileSync('cc', ['-O2', '-march=native', packagePath('scripts/training/peak.c'), '-o', program]);
  const peak = Number(execFileSync(program));
  const rates: [string, number][] = [['The core', peak]];
  for (const backend of backends) rates.push(await ownRate(backend));
  for (const python of pythons) {
    const answer = execFileSync(python, [PEER, 'product'], { encoding: 'utf8' });
    const { version, rate } = JSON.parse(answer) as { version: string; rate: number };
    rates.push([`PyTorch ${version}`, rate]);
  }
  console.table(
    rates.map(([engine, rate]) => ({
      engine,
      'G multiply-adds/s': roundTo(rate / 1e9, 3),
      share: formatPercent(rate / peak),
    })),
  );
}
