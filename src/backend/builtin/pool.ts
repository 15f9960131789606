import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { packagePath } from '../../support/files.js';
import { range } from '../../support/numbers.js';
import type { Tier } from './code.js';
import {
  Board,
  BUSY,
  createShared,
  FAILED,
  FINISHED,
  GENERATION,
  KERNELS,
  MOST_JOBS,
  OPEN,
  POSTED,
  type KernelName,
  type Shared,
} from './job.js';

/**
 * Work a task, in multiply-adds or their like: 5 to 25 µs, which dwarfs the cost of claiming it. As a power of 2, it
 * cuts plain arrays at whole vectors.
 */
const TASK_COST = 2 ** 19;

/**
 * Runs kernels in order, on `threads - 1` workers and the calling thread. The workers begin while the caller goes on
 * with tfjs's own bookkeeping, and it joins them in `finish`, which it must call before it touches their memory.
 */
export class Pool {
  private readonly shared: Shared;
  private readonly board: Board;
  private readonly workers: Worker[];

  constructor(
    { code, heap }: Tier,
    readonly threads: number,
    private readonly taskCost = TASK_COST,
  ) {
    this.shared = createShared(code, heap, threads);
    this.board = new Board(this.shared, 0);
    Atomics.store(this.shared.signals, OPEN, 1);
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

  /** Posts a kernel over `items` items of about `itemCost` each. */
  run(name: KernelName, items: number, itemCost: number, args: number[]): void {
    if (items === 0) return;
    const { signals } = this.shared;
    if (signals[POSTED] === MOST_JOBS) this.clear();
    const isAlone = this.workers.length === 0;
    this.board.post(
      name,
      items,
      isAlone ? items : Math.min(items, Math.ceil(this.taskCost / itemCost)),
      args,
    );
    if (isAlone) return;
    Atomics.add(signals, GENERATION, 1);
    Atomics.notify(signals, GENERATION);
  }

  /** Returns once every kernel that was posted has run. */
  finish(): void {
    this.board.work();
    const failed = Atomics.exchange(this.shared.signals, FAILED, 0);
    if (failed) throw new Error(`The kernel ${KERNELS[failed - 1]} failed.`);
  }

  private clear(): void {
    const { signals } = this.shared;
    this.finish();
    Atomics.store(signals, OPEN, 0);
    while (Atomics.load(signals, BUSY) > 0);
    Atomics.store(signals, POSTED, 0);
    Atomics.store(signals, FINISHED, 0);
    Atomics.store(signals, OPEN, 1);
  }

  stop(): void {
    for (const worker of this.workers) void worker.terminate();
  }
}
