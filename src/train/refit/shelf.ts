/** Keeps arrays between two uses: in memory up to a limit, and beyond it in a file that has no name. */
import { randomBytes } from 'node:crypto';
import { closeSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { causeOf } from '../../support/files.js';
import { bytesOf, type StoredTensor } from '../../support/safetensors.js';

const MOST_BYTES = 2 ** 29;

export interface Shelved {
  take(): StoredTensor;
  /** Gives its room back. */
  drop(): void;
}

export class Shelf {
  private held = 0;
  private file?: number;
  private end = 0;
  /** By size, the places in the file that are free again. */
  private readonly gaps = new Map<number, number[]>();

  constructor(private readonly mostBytes = MOST_BYTES) {}

  put(tensor: StoredTensor): Shelved {
    const size = tensor.values.byteLength;
    if (this.held + size > this.mostBytes) return this.spill(tensor);
    this.held += size;
    return { take: () => tensor, drop: () => void (this.held -= size) };
  }

  private spill({ shape, values }: StoredTensor): Shelved {
    const size = values.byteLength;
    const place = this.gaps.get(size)?.pop() ?? (this.end += size) - size;
    try {
      this.file ??= openNameless();
      for (let done = 0; done < size;)
        done += writeSync(this.file, bytesOf(values), done, size - done, place + done);
    } catch (error) {
      const message = `Cannot keep a layer's values in ${tmpdir()}: ${causeOf(error)}. Set TMPDIR to a folder with a few GB free.`;
      throw new Error(message, { cause: error });
    }
    return this.filed(shape, place, size);
  }

  /** Apart from `spill`, so that nothing here holds on to the values. */
  private filed(shape: StoredTensor['shape'], place: number, size: number): Shelved {
    return {
      take: () => {
        const bytes = new Uint8Array(size);
        for (let done = 0; done < size;) done += readSync(this.file!, bytes, done, size - done, place + done);
        return { shape, values: new Float32Array(bytes.buffer) };
      },
      drop: () => void this.gaps.set(size, [...(this.gaps.get(size) ?? []), place]),
    };
  }

  close(): void {
    if (this.file !== undefined) closeSync(this.file);
    this.file = undefined;
  }
}

/** The system frees such a file however the process ends. */
function openNameless(): number {
  const path = join(tmpdir(), `trimtab-${randomBytes(8).toString('hex')}`);
  const file = openSync(path, 'wx+', 0o600);
  rmSync(path);
  return file;
}
