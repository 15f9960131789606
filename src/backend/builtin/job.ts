/**
 * The job board that the main thread and the workers share: kernels in the order that they were posted, one at
 * a time, each cut into tasks.
 */
import { range } from '../../support/numbers.js';
import { runnerOf, STACK_VALUES, type Code, type Run } from './code.js';
import type { Allocator } from './heap.js';

/** The kernels of `kernels/`, whose table is built from this list. */
export const KERNELS = [
  'activate',
  'activateGradient',
  'adam',
  'affine',
  'affineGradient',
  'alongGradient',
  'attention',
  'attentionGradient',
  'binary',
  'clip',
  'clipGradient',
  'copyBox',
  'crossEntropy',
  'depthwise',
  'depthwiseFilterGradient',
  'depthwiseInputGradient',
  'fill',
  'layerNorm',
  'layerNormGradient',
  'maxAlong',
  'multiply',
  'multiplyOuter',
  'normApply',
  'normGradientApply',
  'normGradientStats',
  'normGradientSums',
  'normStats',
  'normStored',
  'normSums',
  'pack',
  'padImages',
  'pool',
  'poolGradient',
  'resample',
  'sgd',
  'softmax',
  'softmaxGradient',
  'sumColumns',
  'sumParts',
  'sumRows',
  'winograd',
  'winogradFilter',
  'winogradGradient',
  'winogradTiles',
] as const;

export type KernelName = (typeof KERNELS)[number];

export interface Shared {
  code: Code;
  signals: Int32Array;
  /** They lie in the heap, at this address, where the kernels read their arguments. */
  jobs: Float64Array;
  jobsAddress: number;
  /** For each thread, the address of a stack of `STACK_VALUES`. */
  stacks: number[];
  threads: number;
}

/** Indices into `signals`, a cache line apart so that spinning on one does not slow the others. */
const LINE = 16;
export const GENERATION = 0;
/** The board is cleared only while it is not open and no worker is busy with it. */
export const OPEN = LINE;
export const BUSY = 2 * LINE;
/** One more than the index of a kernel that failed. */
export const FAILED = 3 * LINE;
export const POSTED = 4 * LINE;
export const FINISHED = 5 * LINE;
/** For each job: the tasks that are done, then those claimed of each thread's share. */
const COUNTS = 6 * LINE;

export const MOST_JOBS = 512;
/** Kernel, items, items a task; then the arguments. */
const HEADER = 3;
const JOB_SIZE = 32;

export function createShared(code: Code, heap: Allocator, threads: number): Shared {
  const signals = new Int32Array(new SharedArrayBuffer(4 * (COUNTS + MOST_JOBS * (threads + 1) * LINE)));
  const jobsAddress = heap.allocate(2 * MOST_JOBS * JOB_SIZE);
  const { buffer, byteOffset } = heap.floats(jobsAddress, 0);
  const jobs = new Float64Array(buffer, byteOffset, MOST_JOBS * JOB_SIZE);
  const stacks = range(threads).map(() => heap.allocate(STACK_VALUES));
  return { code, signals, jobs, jobsAddress, stacks, threads };
}

const INDICES = new Map(KERNELS.map((name, index) => [name, index]));

/** One thread's view of the board, with its own instance of the kernels. */
export class Board {
  private readonly run: Run;

  constructor(
    private readonly shared: Shared,
    private readonly thread: number,
  ) {
    this.run = runnerOf(shared.code, shared.stacks[thread]);
  }

  /** Only the main thread posts, and only while the board has room. */
  post(name: KernelName, items: number, taskItems: number, args: number[]): void {
    const { jobs, signals, threads } = this.shared;
    const job = signals[POSTED];
    const at = job * JOB_SIZE;
    jobs[at] = INDICES.get(name)!;
    jobs[at + 1] = items;
    jobs[at + 2] = taskItems;
    for (let i = 0; i < args.length; i++) jobs[at + HEADER + i] = args[i];
    for (let line = 0; line <= threads; line++) signals[this.countsOf(job) + line * LINE] = 0;
    Atomics.store(signals, POSTED, job + 1);
  }

  /** Takes part in each job that is posted, until all are finished. */
  work(): void {
    const { signals } = this.shared;
    for (let job; (job = Atomics.load(signals, FINISHED)) < Atomics.load(signals, POSTED);) {
      this.drain(job);
      while (Atomics.load(signals, FINISHED) === job);
    }
  }

  private countsOf(job: number): number {
    return COUNTS + job * (this.shared.threads + 1) * LINE;
  }

  /**
   * Runs tasks until none is left: first this thread's own share, whose data is likely in its cache from the
   * kernel before, then those of threads that lag behind.
   */
  private drain(job: number): void {
    const { jobs, jobsAddress, signals, threads } = this.shared;
    const [at, counts] = [job * JOB_SIZE, this.countsOf(job)];
    const [items, taskItems] = [jobs[at + 1], jobs[at + 2]];
    const tasks = Math.ceil(items / taskItems);
    let done = 0;
    for (let turn = 0; turn < threads; turn++) {
      const owner = (this.thread + turn) % threads;
      const first = Math.floor((owner * tasks) / threads);
      const end = Math.floor(((owner + 1) * tasks) / threads);
      const claimed = counts + (owner + 1) * LINE;
      for (let task; first < end && (task = first + Atomics.add(signals, claimed, 1)) < end; done++) {
        try {
          this.run(
            jobsAddress + 8 * at,
            task * taskItems,
            Math.min(items, (task + 1) * taskItems),
            this.thread,
          );
        } catch {
          Atomics.store(signals, FAILED, jobs[at] + 1);
        }
      }
    }
    if (done > 0 && Atomics.add(signals, counts, done) + done === tasks)
      Atomics.store(signals, FINISHED, job + 1);
  }
}
