/**
 * Times SGD steps on the built-in backend and in each PyTorch that is named, in alternating rounds on the same cores, from the
 * same weights and batch. With --epoch, it then times whole `train` processes on that data, between rounds of PyTorch.
 *
 * Usage: npm run bench -- training [--python python3]... [--backend native]... [--network reference-28]...
 *   [--threads 2]... [--rounds 12] [--products] [--epoch /usr/share/datasets/fashion-mnist] [--repeats 3]
 */
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import type { BackendName } from '../src/backend/names.js';
import type { RunResult } from '../src/index.js';
import { packagePath } from '../src/support/files.js';
import { median, roundTo } from '../src/support/numbers.js';
import { builtin, pytorch, type Engine, type Round } from './training/engines.js';
import { compareProducts } from './training/products.js';
import { NETWORKS } from './training/workloads.js';

/** V8 takes some hundred steps to optimise the JavaScript around the kernels. */
const WARMING_ROUNDS = 4;
/** Of PyTorch, on each side of a whole process. */
const ROUNDS_BESIDE = 3;

const { values: flags } = parseArgs({
  options: {
    network: { type: 'string', multiple: true, default: Object.keys(NETWORKS) },
    threads: { type: 'string', multiple: true, default: ['2'] },
    rounds: { type: 'string', default: '12' },
    epoch: { type: 'string' },
    repeats: { type: 'string', default: '3' },
    python: { type: 'string', multiple: true, default: ['python3'] },
    backend: { type: 'string', multiple: true, default: ['native'] },
    products: { type: 'boolean', default: false },
  },
});
const folder = mkdtempSync(join(tmpdir(), 'trimtab-bench-'));

/** By engine. */
async function alternate(engines: Engine[], network: string, count: number): Promise<Round[][]> {
  const rounds: Round[][] = engines.map(() => []);
  for (let round = 0; round < count; round++)
    for (const [index, each] of engines.entries())
      rounds[index].push(await each.run(NETWORKS[network].roundSteps));
  return rounds;
}

function speedsOf(rounds: Round[], network: string): number[] {
  return rounds.map(({ losses, seconds }) => (losses.length * NETWORKS[network].batchSize) / seconds);
}

/** The row has the fastest PyTorch, by medians, and the one with the least memory. */
async function compareSteps(network: string, threads: number): Promise<object> {
  const peers = await pytorch(network, threads, flags.python, folder);
  const engines = [...flags.backend.map((backend) => builtin(network, backend, threads)), ...peers];
  try {
    const warming = await alternate(engines, network, WARMING_ROUNDS);
    const rounds = await alternate(engines, network, Number(flags.rounds));
    const speeds = rounds.map((own) => speedsOf(own, network));
    const medians = speeds.map((own) => roundTo(median(own), 4));
    const peaks = rounds.map((own) => Math.round(own.at(-1)!.peakMb));
    engines.forEach(({ name }, index) => {
      const losses = warming[index][0].losses.slice(0, 3).map((loss) => loss.toFixed(4));
      console.log(
        `${network} on ${name}: ${medians[index]} examples a second, at best ${roundTo(Math.max(...speeds[index]), 4)}, in ${peaks[index]} MB. First losses: ${losses.join(' ')}`,
      );
    });
    const fastest = Math.max(...medians.slice(flags.backend.length));
    return {
      Network: network,
      ...(flags.threads.length > 1 && { Threads: threads }),
      Batch: NETWORKS[network].batchSize,
      ...Object.fromEntries(flags.backend.map((name, index) => [name, medians[index]])),
      PyTorch: fastest,
      Ratio: roundTo(medians[0] / fastest, 3),
      [`${flags.backend[0]}, MB`]: peaks[0],
      'PyTorch, MB': Math.min(...peaks.slice(flags.backend.length)),
    };
  } finally {
    for (const each of engines) each.stop();
  }
}

/** Each process starts with an empty cache, so it decodes its data too. */
async function compareEpochs(data: string, threads: number): Promise<void> {
  const network = 'reference-28';
  const engines = await pytorch(network, threads, flags.python, folder);
  try {
    await alternate(engines, network, 1);
    let before = await alternate(engines, network, ROUNDS_BESIDE);
    for (let repeat = 0; repeat < Number(flags.repeats); repeat++) {
      const command = [packagePath('dist/cli/trimtab.js'), 'train', network, '--data', data, '--epochs', '1'];
      const options = ['--threads', String(threads), '--out', join(folder, `run-${repeat}`), '--json'];
      const env = { ...process.env, TRIMTAB_CACHE_DIR: join(folder, `cache-${repeat}`) };
      const start = performance.now();
      const { stdout } = await promisify(execFile)(process.execPath, [...command, ...options], { env });
      const seconds = (performance.now() - start) / 1000;
      const after = await alternate(engines, network, ROUNDS_BESIDE);
      const speed = Math.max(
        ...after.map((own, index) => median(speedsOf([...before[index], ...own], network))),
      );
      const { imagesSeen, metrics } = JSON.parse(stdout) as RunResult;
      console.log(
        `A whole process takes ${seconds.toFixed(1)} s and scores ${metrics.testAccuracy}. PyTorch's bare steps for its ` +
          `${imagesSeen} images take ${(imagesSeen / speed).toFixed(1)} s, ${roundTo(imagesSeen / speed / seconds, 3)}x as long.`,
      );
      before = after;
    }
  } finally {
    for (const each of engines) each.stop();
  }
}

try {
  if (flags.products) await compareProducts(flags.backend as BackendName[], flags.python, folder);
  const rows: object[] = [];
  for (const network of Number(flags.rounds) > 0 ? flags.network : [])
    for (const threads of flags.threads) rows.push(await compareSteps(network, Number(threads)));
  console.table(rows);
  if (flags.epoch) await compareEpochs(flags.epoch, Number(flags.threads[0]));
} finally {
  rmSync(folder, { recursive: true });
}
