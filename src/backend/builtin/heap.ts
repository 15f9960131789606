import { InputError } from '../../support/errors.js';

const CACHE_LINE_BYTES = 64;

export const LESS_MEMORY = 'Lower --batch-size, or use smaller images.';

/** Memory that all threads share. Addresses count bytes. */
export interface Allocator {
  /** What all blocks together may take. */
  readonly mostBytes: number;
  /** Returns the address of room for `count` 32-bit values, which are not cleared. */
  allocate(count: number): number;
  free(address: number): void;
  floats(address: number, count: number): Float32Array;
}

/** The addresses from `start` up to `end`, which take no memory until they are used. */
export interface Region {
  start: number;
  end: number;
  /** The address of the first byte of the buffer. */
  base: number;
  /** A buffer that reaches up to this address. Views of an earlier one stay valid. */
  reach(end: number): ArrayBufferLike;
}

export function granted<T>(request: () => T, refusal: string): T {
  try {
    return request();
  } catch (error) {
    throw error instanceof RangeError ? new InputError(refusal) : error;
  }
}

export function refusalOf(bytes: number): string {
  return `The system refuses the ${Math.ceil(bytes / 2 ** 20)} MB of memory that training needs. ${LESS_MEMORY}`;
}

interface Gap {
  start: number;
  end: number;
}

/**
 * The first gap that fits is taken and freed blocks merge, so every step reuses the same pages, whichever paths of a
 * supernet it runs.
 */
export class Heap implements Allocator {
  /** In the order of their making, each with its gaps sorted by address. */
  private readonly regions: (Region & { gaps: Gap[] })[] = [];
  private readonly sizes = new Map<number, number>();

  /** `another` makes a region with room for so many bytes, or says why there is none. */
  constructor(
    readonly mostBytes: number,
    private readonly another: (bytes: number) => Region,
  ) {}

  allocate(count: number): number {
    const bytes = Math.max(1, Math.ceil((4 * count) / CACHE_LINE_BYTES)) * CACHE_LINE_BYTES;
    for (let next = 0; ; next++) {
      if (next === this.regions.length) {
        const region = this.another(bytes);
        this.regions.push({ ...region, gaps: [{ start: region.start, end: region.end }] });
      }
      const region = this.regions[next];
      const index = region.gaps.findIndex(({ start, end }) => end - start >= bytes);
      if (index < 0) continue;
      const gap = region.gaps[index];
      const address = gap.start;
      region.reach(address + bytes);
      gap.start += bytes;
      if (gap.start === gap.end) region.gaps.splice(index, 1);
      this.sizes.set(address, bytes);
      return address;
    }
  }

  free(address: number): void {
    const [{ gaps }, end] = [this.regionOf(address), address + this.sizes.get(address)!];
    this.sizes.delete(address);
    const index = gaps.findLastIndex(({ start }) => start < address) + 1;
    const [before, after] = [gaps[index - 1], gaps.at(index)];
    if (before?.end === address && after?.start === end) {
      after.start = before.start;
      gaps.splice(index - 1, 1);
    } else if (before?.end === address) before.end = end;
    else if (after?.start === end) after.start = address;
    else gaps.splice(index, 0, { start: address, end });
  }

  floats(address: number, count: number): Float32Array {
    const region = this.regionOf(address);
    return new Float32Array(region.reach(address + 4 * count), address - region.base, count);
  }

  private regionOf(address: number): Region & { gaps: Gap[] } {
    return this.regions.find(({ start, end }) => address >= start && address < end)!;
  }
}
