import * as tf from '@tensorflow/tfjs';
import { MathBackendCPU } from '@tensorflow/tfjs-backend-cpu';
import { product } from '../../support/numbers.js';
import { SPENT } from '../gradients.js';
import type { Tier } from './code.js';
import type { Allocator } from './heap.js';
import type { KernelName } from './job.js';
import { Pool } from './pool.js';

type Values = Parameters<MathBackendCPU['write']>[0];
type Argument = number | tf.TensorInfo | undefined;
type DataId = tf.TensorInfo['dataId'];

/** What moving one value through memory costs beside a multiply-add, for `Pool.run`. */
export const VALUE_COST = 8;

/** The lanes of the widest vectors, as in `kernels/kernel.h`. */
export const PADDING = 16;

export function roundUp(value: number, multiple = PADDING): number {
  return Math.ceil(value / multiple) * multiple;
}

export interface BuiltinOptions {
  tier: Tier;
  threads: number;
  /** The work in one task. Tests lower it so that small tensors are split across threads too. */
  taskCost?: number;
}

/**
 * tfjs's JavaScript CPU backend, with its tensors in the memory that the kernels' threads share. They stay ordinary
 * typed arrays, so every CPU kernel still works on them, and the SIMD kernels replace only the hot ones.
 */
export class BuiltinBackend extends MathBackendCPU {
  readonly heap: Allocator;
  readonly pool: Pool;
  private readonly addresses = new Map<DataId, number>();

  constructor({ tier, threads, taskCost }: BuiltinOptions) {
    super();
    // Silences the base class's advice to install another backend.
    Object.assign(this, { firstUse: false });
    this.heap = tier.heap;
    this.pool = new Pool(tier, threads, taskCost);
  }

  /** The address of a float32 tensor, which moves into the heap when a SIMD kernel first needs it. */
  addressOf({ dataId }: tf.TensorInfo): number {
    let address = this.addresses.get(dataId);
    if (address === undefined) {
      const entry = this.data.get(dataId);
      const values = entry.values as Float32Array;
      address = this.allocate(values.length);
      // A kernel that has yet to run may still use this memory.
      this.pool.finish();
      entry.values = this.heap.floats(address, values.length);
      entry.values.set(values);
      this.addresses.set(dataId, address);
    }
    return address;
  }

  /** A new float32 tensor whose every value the caller must write. */
  output(shape: readonly number[]): { info: tf.TensorInfo; address: number } {
    const count = product(shape);
    const address = this.allocate(count);
    const dataId = super.write(this.heap.floats(address, count), [...shape], 'float32');
    this.addresses.set(dataId, address);
    return { info: { dataId, shape: [...shape], dtype: 'float32' }, address };
  }

  /** The same, as a tensor that tfjs tracks. */
  tensor(shape: readonly number[]): tf.Tensor {
    return tf.engine().makeTensorFromTensorInfo(this.output(shape).info);
  }

  /** A tensor for the gradient that follows from `dy`. It takes the memory of that, which is cached, if it is free. */
  inPlaceOf(dy: tf.Tensor): tf.Tensor {
    return SPENT.has(dy) && this.refCount(dy.dataId) === 1 ? tf.clone(dy) : this.tensor(dy.shape);
  }

  /** Posts a kernel. A tensor among its arguments stands for its address, and an absent one for 0. */
  run(name: KernelName, items: number, itemCost: number, ...args: Argument[]): void {
    const numbers = args.map((arg) => (typeof arg === 'object' ? this.addressOf(arg) : (arg ?? 0)));
    this.pool.run(name, items, itemCost, numbers);
  }

  /** Lends room for `count` values while `use` runs. */
  withScratch<T>(count: number, use: (address: number) => T): T {
    const address = this.allocate(count);
    try {
      return use(address);
    } finally {
      this.heap.free(address);
    }
  }

  /** Lends each thread room for `count` values, as the two arguments that a kernel takes as its ROOM. */
  withRoom(count: number, use: (room: [address: number, count: number]) => void): void {
    const each = roundUp(count);
    this.withScratch(each * this.pool.threads, (address) => use([address, each]));
  }

  /** Some CPU kernels return a view of their input, which would dangle once that is freed. */
  override write(values: Values, shape: number[], dtype: tf.DataType): DataId {
    return super.write(detached(values), shape, dtype);
  }

  override readSync(dataId: DataId): Values {
    if (this.addresses.has(dataId)) this.pool.finish();
    return detached(super.readSync(dataId));
  }

  override disposeData(dataId: DataId, force = false): boolean {
    const disposed = super.disposeData(dataId, force);
    const address = this.addresses.get(dataId);
    if (disposed && address !== undefined) {
      this.heap.free(address);
      this.addresses.delete(dataId);
    }
    return disposed;
  }

  override dispose(): void {
    this.pool.stop();
  }

  /** A kernel that runs out of memory never hands its outputs to tfjs, so nothing else would free them. */
  private allocate(count: number): number {
    try {
      return this.heap.allocate(count);
    } catch (error) {
      const known = tf.engine().state.tensorInfo;
      for (const dataId of this.addresses.keys()) if (!known.has(dataId)) this.disposeData(dataId, true);
      throw error;
    }
  }
}

function detached(values: Values): Values {
  return values instanceof Float32Array && values.buffer instanceof SharedArrayBuffer
    ? values.slice()
    : values;
}
