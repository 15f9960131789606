/** The job board that the main thread and the workers share: one kernel at a time, cut into tasks. */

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
  'matmul',
  'matmulOuter',
  'matmulPatches',
  'normApply',
  'normGradientApply',
  'normGradientStats',
  'normGradientSums',
  'normStats',
  'normSums',
  'packPanels',
  'patchStarts',
  'pool',
  'poolGradient',
  'resample',
  'sgd',
  'sumColumns',
  'sumParts',
  'sumRows',
] as const;

export type KernelName = (typeof KERNELS)[number];
type Kernel = (from: number, to: number, ...args: number[]) => void;

export interface Shared {
  module: WebAssembly.Module;
  memory: WebAssembly.Memory;
  signals: Int32Array;
  job: Float64Array;
  threads: number;
}

/** Indices into `signals`, a cache line apart so that spinning on one does not slow the others. */
const LINE = 16;
export const GENERATION = 0;
export const OPEN = LINE;
export const BUSY = 2 * LINE;
export const FAILED = 3 * LINE;
const CLAIMED = 4 * LINE;

/** Kernel, items, items a task, argument count; then the arguments. */
const HEADER = 4;
const MOST_ARGUMENTS = 24;

export function createShared(
  module: WebAssembly.Module,
  memory: WebAssembly.Memory,
  threads: number,
): Shared {
  const signals = new Int32Array(new SharedArrayBuffer(4 * (CLAIMED + threads * LINE)));
  const job = new Float64Array(new SharedArrayBuffer(8 * (HEADER + MOST_ARGUMENTS)));
  return { module, memory, signals, job, threads };
}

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

  post(name: KernelName, items: number, taskItems: number, args: number[]): void {
    const { job, signals, threads } = this.shared;
    job.set([KERNELS.indexOf(name), items, taskItems, args.length, ...args]);
    for (let thread = 0; thread < threads; thread++) signals[CLAIMED + thread * LINE] = 0;
  }

  /**
   * Runs tasks until none is left: first this thread's own share, whose data is likely in its cache from the
   * kernel before, then those of threads that lag behind.
   */
  drain(): void {
    const { job, signals, threads } = this.shared;
    const kernel = this.kernels[KERNELS[job[0]]];
    const [items, taskItems] = [job[1], job[2]];
    const args: number[] = [];
    for (let i = 0; i < job[3]; i++) args.push(job[HEADER + i]);
    const tasks = Math.ceil(items / taskItems);
    for (let turn = 0; turn < threads; turn++) {
      const owner = (this.thread + turn) % threads;
      const first = Math.floor((owner * tasks) / threads);
      const end = Math.floor(((owner + 1) * tasks) / threads);
      for (let task; (task = first + Atomics.add(signals, CLAIMED + owner * LINE, 1)) < end;) {
        kernel(task * taskItems, Math.min(items, (task + 1) * taskItems), ...args);
      }
    }
  }
}
