import { InputError } from '../../support/errors.js';

const PAGE_BYTES = 65536;
const MOST_PAGES = 65536;
export const MOST_BYTES = MOST_PAGES * PAGE_BYTES;
const GROWTH_PAGES = 256;
const CACHE_LINE_BYTES = 64;
/** Vector loads may run this far past the end of a block. */
const SLACK_BYTES = 128;

const ADVICE = 'Lower --batch-size, or use smaller images.';

function granted<T>(request: () => T, refusal: string): T {
  try {
    return request();
  } catch (error) {
    throw error instanceof RangeError ? new InputError(refusal) : error;
  }
}

interface Gap {
  start: number;
  end: number;
}

/**
 * Allocates in the WebAssembly memory that all threads share. The lowest gap that fits is taken and freed
 * blocks merge, so every step reuses the same pages, whichever paths of a supernet it runs.
 */
export class Heap {
  readonly memory: WebAssembly.Memory;
  /** Sorted by address. The last gap is the memory not yet reached. */
  private readonly gaps: Gap[] = [{ start: CACHE_LINE_BYTES, end: Infinity }];
  private readonly sizes = new Map<number, number>();
  private buffer: ArrayBufferLike;

  constructor(private readonly mostPages = MOST_PAGES) {
    this.memory = granted(
      () => new WebAssembly.Memory({ initial: 1, maximum: mostPages, shared: true }),
      'The system refuses the address space that WebAssembly reserves, about 10 GB. Lift the limit of "ulimit -v".',
    );
    this.buffer = this.memory.buffer;
  }

  get reservedBytes(): number {
    return this.buffer.byteLength;
  }

  /** Returns the byte address of room for `count` 32-bit values, which are not cleared. */
  allocate(count: number): number {
    const bytes = Math.max(1, Math.ceil((4 * count) / CACHE_LINE_BYTES)) * CACHE_LINE_BYTES;
    const index = this.gaps.findIndex(({ start, end }) => end - start >= bytes);
    const gap = this.gaps[index];
    const address = gap.start;
    this.reach(address + bytes + SLACK_BYTES);
    gap.start += bytes;
    if (gap.start === gap.end) this.gaps.splice(index, 1);
    this.sizes.set(address, bytes);
    return address;
  }

  free(address: number): void {
    const end = address + this.sizes.get(address)!;
    this.sizes.delete(address);
    const index = this.gaps.findIndex(({ start }) => start >= end);
    const [before, after] = [this.gaps[index - 1], this.gaps[index]];
    if (before?.end === address && after.start === end) {
      after.start = before.start;
      this.gaps.splice(index - 1, 1);
    } else if (before?.end === address) before.end = end;
    else if (after.start === end) after.start = address;
    else this.gaps.splice(index, 0, { start: address, end });
  }

  /** Views of a shared memory stay valid when it grows. */
  floats(address: number, count: number): Float32Array {
    return new Float32Array(this.buffer, address, count);
  }

  ints(address: number, count: number): Int32Array {
    return new Int32Array(this.buffer, address, count);
  }

  private reach(bytes: number): void {
    if (bytes <= this.buffer.byteLength) return;
    const needed = Math.ceil(bytes / PAGE_BYTES);
    if (needed > this.mostPages) {
      throw new InputError(
        `Training needs more than the ${(this.mostPages * PAGE_BYTES) / 2 ** 20} MB that WebAssembly can address. ${ADVICE}`,
      );
    }
    const pages = Math.min(this.mostPages, needed + GROWTH_PAGES);
    granted(
      () => this.memory.grow(pages - this.buffer.byteLength / PAGE_BYTES),
      `The system refuses the ${Math.ceil(bytes / 2 ** 20)} MB of memory that training needs. ${ADVICE}`,
    );
    this.buffer = this.memory.buffer;
  }
}
