import { workerData } from 'node:worker_threads';
import { Board, BUSY, GENERATION, OPEN, type Shared } from './job.js';

/** Waking a thread costs more than the gap between two kernels; spinning for longer would disturb timings. */
const SPIN_MS = 1;

const { shared, thread } = workerData as { shared: Shared; thread: number };
const { signals } = shared;
const board = new Board(shared, thread);

function nextGeneration(seen: number): number {
  const deadline = performance.now() + SPIN_MS;
  for (let spins = 1; Atomics.load(signals, GENERATION) === seen; spins++) {
    if (spins % 1024 === 0 && performance.now() > deadline) Atomics.wait(signals, GENERATION, seen);
  }
  return Atomics.load(signals, GENERATION);
}

for (let seen = 0; ;) {
  seen = nextGeneration(seen);
  Atomics.add(signals, BUSY, 1);
  if (Atomics.load(signals, OPEN) === 1) board.work();
  Atomics.sub(signals, BUSY, 1);
}
