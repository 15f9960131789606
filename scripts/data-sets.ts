/** Writes made-up data sets of any size in each format, for bench-data.ts. */
import { execFileSync } from 'node:child_process';
import { closeSync, mkdirSync, openSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';
import { encodeIdx } from '../src/data/binary/idx.js';
import { lazily, range } from '../src/support/numbers.js';
import { Random } from '../src/support/random.js';

export interface Format {
  /** The number of images at 1x. At 10x every format is past what is held in memory. */
  usual: number;
  write(folder: string, count: number): void | Promise<void>;
}

const [SIDE, PHOTO_SIDE, CLASSES] = [32, 96, 10];
const VALUES = 3 * SIDE * SIDE;
const random = new Random('bench data');
/** Noisy slopes, channels last, which repeat through a data set. */
const POOL = range(250).map(() => {
  const base = random.below(100);
  return Buffer.from(range(VALUES).map((at) => base + (at % 96) + Math.floor(at / 96) + random.below(16)));
});

function writeAll(path: string, ...parts: Iterable<Uint8Array | string>[]): void {
  const file = openSync(path, 'w');
  for (const part of parts) for (const piece of part) writeFileSync(file, piece);
  closeSync(file);
}

function repeated<T>(count: number, pool: T[]): Iterable<T> {
  return lazily(range(count), (index) => pool[index % pool.length]);
}

function labelsOf(count: number): Uint8Array {
  return Uint8Array.from(range(count), (index) => index % CLASSES);
}

function npyHeader(shape: number[], descr = '|u1', order = 'False'): Buffer {
  const text = `{'descr': '${descr}', 'fortran_order': ${order}, 'shape': (${shape.join(', ')},), }`;
  return Buffer.from(`\x93NUMPY\x01\x00\x76\x00${text.padEnd(0x75)}\n`, 'latin1');
}

function writeNpy(
  folder: string,
  count: number,
  body: Iterable<Uint8Array>,
  descr?: string,
  order?: string,
): void {
  writeAll(join(folder, 'x.npy'), [npyHeader([count, SIDE, SIDE, 3], descr, order)], body);
  writeAll(join(folder, 'y.npy'), [npyHeader([count]), labelsOf(count)]);
}

async function writePhotos(folder: string, paths: string[]): Promise<void> {
  const raw = { width: SIDE, height: SIDE, channels: 3 as const };
  const photos = await Promise.all(
    POOL.map((pixels) => sharp(pixels, { raw }).resize(PHOTO_SIDE).jpeg().toBuffer()),
  );
  paths.forEach((path, index) => {
    mkdirSync(join(folder, path, '..'), { recursive: true });
    writeFileSync(join(folder, path), photos[index % photos.length]);
  });
}

export const FORMATS: Record<string, Format> = {
  folder: {
    usual: 1500,
    write: (folder, count) =>
      writePhotos(
        folder,
        range(count).map((index) => `${index % CLASSES}/${index}.jpg`),
      ),
  },
  'csv-list': {
    usual: 1500,
    async write(folder, count) {
      const paths = range(count).map((index) => `images/${index}.jpg`);
      await writePhotos(folder, paths);
      writeAll(
        join(folder, 'labels.csv'),
        paths.map((path, index) => `${path},${index % CLASSES}\n`),
      );
    },
  },
  idx: {
    usual: 20_000,
    write(folder, count) {
      for (const [split, share] of Object.entries({ train: 0.9 * count, t10k: 0.1 * count })) {
        const header = encodeIdx({ shape: [share, SIDE, SIDE, 3], values: new Uint8Array() });
        writeAll(join(folder, `${split}-images-idx4-ubyte`), [header], repeated(share, POOL));
        writeAll(join(folder, `${split}-labels-idx1-ubyte`), [
          encodeIdx({ shape: [share], values: labelsOf(share) }),
        ]);
      }
    },
  },
  cifar: {
    usual: 20_000,
    write(folder, count) {
      const records = POOL.map((pixels, index) => Buffer.concat([Buffer.of(0, index % CLASSES), pixels]));
      writeAll(join(folder, 'train.bin'), repeated(count, records));
    },
  },
  npy: { usual: 20_000, write: (folder, count) => writeNpy(folder, count, repeated(count, POOL)) },
  'npy-float32': {
    usual: 20_000,
    write(folder, count) {
      const floats = POOL.map(
        (pixels) => new Uint8Array(Float32Array.from(pixels, (value) => value / 255).buffer),
      );
      writeNpy(folder, count, repeated(count, floats), '<f4');
    },
  },
  'npy-fortran': {
    usual: 20_000,
    write(folder, count) {
      const column = (at: number): Buffer =>
        Buffer.alloc(count, Buffer.from(POOL.map((pixels) => pixels[at])));
      writeNpy(folder, count, lazily(range(VALUES), column), '|u1', 'True');
    },
  },
  npz: {
    usual: 20_000,
    write(folder, count) {
      writeNpy(folder, count, repeated(count, POOL));
      execFileSync('python3', ['-m', 'zipfile', '-c', 'data.npz', 'x.npy', 'y.npy'], { cwd: folder });
      for (const name of ['x.npy', 'y.npy']) rmSync(join(folder, name));
    },
  },
  'csv-pixels': {
    usual: 10_000,
    write(folder, count) {
      const rows = POOL.map((pixels, index) => `${index % CLASSES},${pixels.join()}\n`);
      writeAll(join(folder, 'data.csv'), [`label,${range(VALUES).join()}\n`], repeated(count, rows));
    },
  },
};
