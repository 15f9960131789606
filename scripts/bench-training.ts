/**
 * Times SGD steps of reference-28 on the built-in backend and in Debian's PyTorch, in alternating rounds on the
 * same cores, from the same weights and batch. Then follows the memory of the built-in backend over 2,000 steps.
 * Usage: npm run bench:training [-- --threads 2 --rounds 12 --memory-steps 2000]
 */
import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { activeBuiltin } from '../src/backend/builtin/backend.js';
import { selectBackend } from '../src/backend/select.js';
import { shuffledBatches } from '../src/data/batches.js';
import { loadDataset } from '../src/data/load.js';
import { initialWeights } from '../src/graph/weights.js';
import { buildArchitecture } from '../src/spaces/registry.js';
import { packagePath } from '../src/support/files.js';
import { writeJson } from '../src/support/write.js';
import { median, range, roundTo } from '../src/support/numbers.js';
import { ignoreProgress } from '../src/support/progress.js';
import { Random } from '../src/support/random.js';
import { Trainer } from '../src/train/trainer.js';

const BATCH_SIZE = 64;
const ROUND_STEPS = 20;
const RATE = 0.01;
const SETTINGS = { optimizer: 'sgd', momentum: 0.9, weightDecay: 5e-4 } as const;
/** Without these, PyTorch spends most of its time in page faults. */
const KEEP_MEMORY = { MALLOC_MMAP_THRESHOLD_: '1073741824', MALLOC_TRIM_THRESHOLD_: '4294967296' };

interface Round {
  losses: number[];
  seconds: number;
}

const { values: flags } = parseArgs({
  options: {
    threads: { type: 'string', default: '2' },
    rounds: { type: 'string', default: '12' },
    'memory-steps': { type: 'string', default: '2000' },
    python: { type: 'string', default: '/usr/bin/python3' },
  },
});
const threads = Number(flags.threads);
console.log(await selectBackend({ backend: 'builtin', threads }, ignoreProgress));

const graph = buildArchitecture('reference-28');
const weights = initialWeights(graph, 0);
const batches = shuffledBatches(
  (await loadDataset()).train,
  { batchSize: BATCH_SIZE, augment: 'shift' },
  new Random(0),
);
const batch = batches.next().value;
const trainer = new Trainer(graph, { weights, optimizer: new Map() }, SETTINGS);
const folder = mkdtempSync(join(tmpdir(), 'trimtab-bench-'));
const stops: (() => void)[] = [];

function builtin(): Promise<Round> {
  const start = performance.now();
  const losses = range(ROUND_STEPS).map(() => trainer.step(batch, RATE));
  return Promise.resolve({ losses, seconds: (performance.now() - start) / 1000 });
}

function pytorch(inplace: boolean): () => Promise<Round> {
  const job = join(folder, `${inplace}.json`);
  writeJson(job, {
    ...{ graph, threads, inplace, rate: RATE, ...SETTINGS },
    weights: Object.fromEntries([...weights].map(([name, values]) => [name, [...values]])),
    ...{ pixels: [...batch.pixels], shape: batch.shape, labels: [...batch.labels] },
  });
  const child = spawn(flags.python, [packagePath('scripts/pytorch-peer.py'), job], {
    env: { ...process.env, ...KEEP_MEMORY },
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  stops.push(() => child.stdin.end());
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  return async () => {
    child.stdin.write(`${ROUND_STEPS}\n`);
    const line = await lines.next();
    if (line.done)
      throw new Error("PyTorch stopped. Install Debian's python3-torch and libopenblas0-openmp.");
    return JSON.parse(line.value) as Round;
  };
}

const engines = Object.entries({
  builtin,
  pytorch: pytorch(false),
  'pytorch, in-place ReLU6': pytorch(true),
});
const rounds: Round[][] = engines.map(() => []);
for (let round = 0; round <= Number(flags.rounds); round++) {
  for (const [index, [, run]] of engines.entries()) {
    rounds[index].push(await run());
    // Lets the idle threads of one engine stop spinning before the next is timed.
    await setTimeout(250);
  }
}
stops.forEach((stop) => stop());
rmSync(folder, { recursive: true });

const speeds = rounds.map(([, ...warm]) => warm.map(({ seconds }) => (ROUND_STEPS * BATCH_SIZE) / seconds));
console.table(
  engines.map(([engine], index) => ({
    engine,
    'images/s, median': Math.round(median(speeds[index])),
    'images/s, best': Math.round(Math.max(...speeds[index])),
    'first losses': rounds[index][0].losses
      .slice(0, 4)
      .map((loss) => loss.toFixed(4))
      .join(' '),
  })),
);
const [ours, ...peers] = speeds.map(median);
console.log(`builtin / fastest PyTorch, by medians: ${roundTo(ours / Math.max(...peers), 3)}`);

const memorySteps = Number(flags['memory-steps']);
const memory = range(memorySteps).flatMap((index) => {
  trainer.step(batches.next().value, RATE);
  if ((index + 1) % Math.ceil(memorySteps / 10) !== 0) return [];
  const megabytes = (bytes: number): number => Math.round(bytes / 2 ** 20);
  return {
    step: index + 1,
    tensors: tf.memory().numTensors,
    'WebAssembly MB': megabytes(activeBuiltin()!.heap.reservedBytes),
    'resident MB': megabytes(process.memoryUsage.rss()),
  };
});
console.table(memory);
