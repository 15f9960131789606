/**
 * The job board that the main thread and the workers share: kernels in the order that they were posted, one at
 * a time, each cut into tasks.
 */

/** The exports of `assembly/index.ts`. */
export const KERNELS = [
  'activate',
  'activateGradient',
  'adam',
  'affine',
  'affineGradient',
  'along',
  'alongGradient',
  'binary',
  'clip',
  'clipGradient',
  'copyBox',
  'depthwise',
  'depthwiseFilterGradient',
  'depthwiseInputGradient',
  'fill',
  'fromPatches',
  'layerNorm',
  'layerNormGradient',
  'matmul',
  'matmulOuter',
  'matmulPanels',
  'matmulPatches',
  'maxAlong',
  'normApply',
  'normGradientApply',
  'normGradientStats',
  'normGradientSums',
  'normStats',
  'normStored',
  'normSums',
  'packPanels',
  'patchStarts',
  'pool',
  'poolGradient',
  'resample',
  'sgd',
  'softmax',
  'softmaxGradient',
  'storeWindow',
  'sumColumns',
  'sumParts',
  'sumRows',
  'tapTables',
] as const;

export type KernelName = (typeof KERNELS)[number];
type Kernel = (from: number, to: number, ...args: number[]) => void;

export interface Shared {
  module: WebAssembly.Module;
  memory: WebAssembly.Memory;
  signals: Int32Array;
  jobs: Float64Array;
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
/** Kernel, items, items a task, argument count; then the arguments. */
const HEADER = 4;
const JOB_SIZE = HEADER + 20;

export function createShared(
  module: WebAssembly.Module,
  memory: WebAssembly.Memory,
  threads: number,
): Shared {
  const signals = new Int32Array(new SharedArrayBuffer(4 * (COUNTS + MOST_JOBS * (threads + 1) * LINE)));
  const jobs = new Float64Array(new SharedArrayBuffer(8 * MOST_JOBS * JOB_SIZE));
  return { module, memory, signals, jobs, threads };
}

const INDICES = new Map(KERNELS.map((name, index) => [name, index]));

/** One thread's view of the board, with its own instance of the kernels. */
export class Board {
  readonly kernels: Record<KernelName, Kernel>;

  constructor(
    private readonly shared: Shared,
    private readonly thread: number,
  ) {
    const { exports } = new WebAssembly.Instance(shared.module, { env: { memory: shared.memory } });
    this.kernels = exports as Record<KernelName, Kernel>;
  }

  /** Only the main thread posts, and only while the board has room. */
  post(name: KernelName, items: number, taskItems: number, args: number[]): void {
    const { jobs, signals, threads } = this.shared;
    const job = signals[POSTED];
    const at = job * JOB_SIZE;
    jobs[at] = INDICES.get(name)!;
    jobs[at + 1] = items;
    jobs[at + 2] = taskItems;
    jobs[at + 3] = args.length;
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
    const { jobs, signals, threads } = this.shared;
    const [at, counts] = [job * JOB_SIZE, this.countsOf(job)];
    const kernel = this.kernels[KERNELS[jobs[at]]];
    const [items, taskItems] = [jobs[at + 1], jobs[at + 2]];
    const args: number[] = [];
    for (let i = 0; i < jobs[at + 3]; i++) args.push(jobs[at + HEADER + i]);
    const tasks = Math.ceil(items / taskItems);
    let done = 0;
    for (let turn = 0; turn < threads; turn++) {
      const owner = (this.thread + turn) % threads;
      const first = Math.floor((owner * tasks) / threads);
      const end = Math.floor(((owner + 1) * tasks) / threads);
      const claimed = counts + (owner + 1) * LINE;
      for (let task; first < end && (task = first + Atomics.add(signals, claimed, 1)) < end; done++) {
        try {
          kernel(task * taskItems, Math.min(items, (task + 1) * taskItems), ...args);
        } catch {
          Atomics.store(signals, FAILED, jobs[at] + 1);
        }
      }
    }
    if (done > 0 && Atomics.add(signals, counts, done) + done === tasks)
      Atomics.store(signals, FINISHED, job + 1);
  }
}
