/** The compiled kernels, in a form that can be sent to a worker. */
import { createRequire } from 'node:module';
import type { Allocator } from './heap.js';

export type Code =
  { module: WebAssembly.Module; memory: WebAssembly.Memory } | { addon: string; instructions: Instructions };

/** The kernels, and the memory that they work in. */
export interface Tier {
  code: Code;
  heap: Allocator;
}

/** Runs some items of the job at an address. */
export type Run = (job: number, from: number, to: number, thread: number) => void;

/** The builds of the native tier, fastest first. */
export const INSTRUCTIONS = { avx512: 'AVX-512', avx2: 'AVX2', neon: 'NEON' };
export type Instructions = keyof typeof INSTRUCTIONS;

/** What `kernels/addon.c` exports. */
export type Addon = { adopt(floats: Float32Array): number } & Partial<Record<Instructions, Run>>;

export function loadAddon(path: string): Addon {
  return createRequire(import.meta.url)(path) as Addon;
}

/** WebAssembly keeps a thread's arrays on a stack in the shared memory. The deepest kernel needs 12 KB. */
export const STACK_VALUES = 2 ** 14;

export function runnerOf(code: Code, stack: number): Run {
  if ('addon' in code) return loadAddon(code.addon)[code.instructions]!;
  const { exports } = new WebAssembly.Instance(code.module, { env: { memory: code.memory } });
  const [run, pointer] = [exports.run as Run, exports.__stack_pointer as WebAssembly.Global];
  return (job, from, to, thread) => {
    // Set each time, since a kernel that traps does not put it back.
    pointer.value = stack + 4 * STACK_VALUES;
    run(job, from, to, thread);
  };
}
