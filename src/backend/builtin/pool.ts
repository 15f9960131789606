import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Worker } from 'node:worker_threads';
import { packagePath } from '../../support/files.js';
import { range } from '../../support/numbers.js';
import { Board, BUSY, createShared, FAILED, GENERATION, OPEN, type KernelName, type Shared } from './job.js';

/** Work a task, in multiply-adds or their like: about 20 µs, which dwarfs the cost of claiming it. */
const TASK_COST = 400_000;

/** Runs kernels on the calling thread and `threads - 1` workers, synchronously as tfjs requires. */
export class Pool {
  private readonly shared: Shared;
  private readonly board: Board;
  private readonly workers: Worker[];

  constructor(
    memory: WebAssembly.Memory,
    threads: number,
    private readonly taskCost = TASK_COST,
  ) {
    const module = new WebAssembly.Module(readFileSync(packagePath('dist/backend/kernels.wasm')));
    this.shared = createShared(module, memory, threads);
    this.board = new Board(this.shared, 0);
    this.workers = range(threads - 1).map((index) => {
      const workerData = { shared: this.shared, thread: index + 1 };
      return new Worker(packagePath('dist/backend/builtin/worker.js'), { workerData, execArgv: [] });
    });
  }

  /** Resolves once the workers run; from then on they do not keep the process alive. */
  async start(): Promise<void> {
    await Promise.all(this.workers.map((worker) => once(worker, 'online')));
    for (const worker of this.workers) worker.unref();
  }

  /** Runs a kernel over `items` items of about `itemCost` each. */
  run(name: KernelName, items: number, itemCost: number, args: number[]): void {
    const taskItems = Math.ceil(this.taskCost / itemCost);
    if (this.workers.length === 0 || items <= taskItems) return this.board.kernels[name](0, items, ...args);
    const { signals } = this.shared;
    this.board.post(name, items, taskItems, args);
    Atomics.store(signals, OPEN, 1);
    Atomics.add(signals, GENERATION, 1);
    Atomics.notify(signals, GENERATION);
    try {
      this.board.drain();
    } finally {
      Atomics.store(signals, OPEN, 0);
      while (Atomics.load(signals, BUSY) > 0);
    }
    if (Atomics.exchange(signals, FAILED, 0) === 1)
      throw new Error(`The kernel ${name} failed on a worker thread.`);
  }

  stop(): void {
    for (const worker of this.workers) void worker.terminate();
  }
}
