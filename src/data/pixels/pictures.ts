/** Pictures packed end to end, in memory or in a file, and found again by their number. */
import type { Shape } from '../../graph/ir.js';
import { sameShape } from '../../graph/ops.js';
import { product } from '../../support/numbers.js';
import type { Dataset, Images } from '../dataset.js';
import type { Split } from '../splits.js';
import { converted } from './convert.js';
import type { Picture } from './resize.js';

/** Consecutive pictures of one shape. Most data is a single run, and so needs no memory for each picture. */
export interface Run {
  first: number;
  offset: number;
  shape: Shape;
}

export type ReadBytes = (offset: number, length: number) => Uint8Array;
export type Pictures = (index: number) => Picture;

const SLAB_BYTES = 2 ** 20;

export function picturesOf(runs: Run[], read: ReadBytes): Pictures {
  return (index) => {
    let [low, high] = [0, runs.length - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (runs[middle].first <= index) low = middle;
      else high = middle - 1;
    }
    const { first, offset, shape } = runs[low];
    const size = product(shape);
    return { shape, pixels: read(offset + (index - first) * size, size) };
  };
}

export function imagesOf(pictures: Pictures, labels: ArrayLike<number>, shape: Shape): Images {
  return {
    count: labels.length,
    shape,
    read: (index) => ({ pixels: converted(pictures(index), shape), label: labels[index] }),
  };
}

export function splitImages(
  pictures: Pictures,
  splits: { picture: number; label: number }[][],
  shape: Shape,
): Pick<Dataset, Split> {
  const [train, validation, test] = splits.map((members) => {
    const numbers = Uint32Array.from(members, ({ picture }) => picture);
    const labels = Uint32Array.from(members, ({ label }) => label);
    return imagesOf((index) => pictures(numbers[index]), labels, shape);
  });
  return { train, validation, test };
}

/** Keeps the pictures in memory, until `divert` names another place for them. */
export class Packer {
  readonly runs: Run[] = [];
  bytes = 0;
  private count = 0;
  private slabs: Uint8Array[] = [];
  private slab = new Uint8Array(SLAB_BYTES);
  private write?: (bytes: Uint8Array) => void;

  add({ shape, pixels }: Picture): void {
    const last = this.runs.at(-1);
    if (!last || !sameShape(last.shape, shape))
      this.runs.push({ first: this.count, offset: this.bytes, shape });
    this.count++;
    for (let done = 0; done < pixels.length;) {
      const at = this.bytes % SLAB_BYTES;
      const piece = pixels.subarray(done, done + SLAB_BYTES - at);
      this.slab.set(piece, at);
      done += piece.length;
      this.bytes += piece.length;
      if (at + piece.length === SLAB_BYTES) this.pass(this.slab);
    }
  }

  /** Hands over what is held, and from now on whatever comes. */
  divert(write: (bytes: Uint8Array) => void): void {
    this.write = write;
    for (const slab of this.slabs.splice(0)) write(slab);
  }

  /** Ends the packing. */
  flush(): void {
    this.pass(this.slab.subarray(0, this.bytes % SLAB_BYTES));
  }

  /** Reads what was never diverted. */
  read(offset: number, length: number): Uint8Array {
    const [slab, at] = [Math.floor(offset / SLAB_BYTES), offset % SLAB_BYTES];
    if (at + length <= SLAB_BYTES) return this.slabs[slab].subarray(at, at + length);
    const joined = new Uint8Array(length);
    for (let done = 0, next = slab; done < length; next++) {
      const start = next === slab ? at : 0;
      const piece = this.slabs[next].subarray(start, start + length - done);
      joined.set(piece, done);
      done += piece.length;
    }
    return joined;
  }

  private pass(bytes: Uint8Array): void {
    if (this.write) return this.write(bytes);
    this.slabs.push(bytes);
    this.slab = new Uint8Array(SLAB_BYTES);
  }
}
