/** Reads the rows of an array in Fortran order, where each row is spread over the whole file. */
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import { InputError } from '../../support/errors.js';
import { causeOf } from '../../support/files.js';
import { product } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { readAt } from '../cache/file.js';
import { dataCacheFolder, makeDataCacheFolder } from '../cache/folder.js';
import { blocksOf, wholeBody, type Body } from '../files/bytes.js';
import type { ElementType, Values } from './npy-types.js';

/** So many bytes of rows are gathered at a time. */
const BAND_BYTES = 2 ** 24;

interface Seekable {
  read(offset: number, into: Uint8Array): void;
  close(): void;
}

function fileFrom(file: number, start: number): Seekable {
  return { read: (offset, into) => readAt(file, start + offset, into), close: () => fs.closeSync(file) };
}

/** The copy has no name, so that it goes with the process however that ends. */
async function unpackedCopy(body: Body, onProgress?: OnProgress): Promise<Seekable> {
  function onScratch<T>(action: () => T): T {
    try {
      return action();
    } catch (error) {
      throw new InputError(
        `${body.region.name} is in Fortran order, and cannot be unpacked to ${dataCacheFolder()}: ${causeOf(error)}. ` +
          'Set TRIMTAB_CACHE_DIR to a folder with room, or save it after numpy.ascontiguousarray.',
      );
    }
  }
  const file = onScratch(() => {
    makeDataCacheFolder();
    const path = join(dataCacheFolder(), `${randomBytes(8).toString('hex')}.pixels.partial`);
    const opened = fs.openSync(path, 'wx+', 0o600);
    fs.rmSync(path, { force: true });
    return opened;
  });
  try {
    for await (const block of blocksOf(body, 1, onProgress)) onScratch(() => fs.writeFileSync(file, block));
    return fileFrom(file, 0);
  } catch (error) {
    fs.closeSync(file);
    throw error;
  }
}

async function seekable(body: Body, onProgress?: OnProgress): Promise<Seekable> {
  const { region, shape, rowBytes, offset } = body;
  if (shape[0] * rowBytes > BAND_BYTES) {
    const isPlain = region.packing === 'none' && region.checksum === undefined;
    return isPlain ? fileFrom(fs.openSync(region.path, 'r'), offset) : unpackedCopy(body, onProgress);
  }
  const bytes = await wholeBody(body);
  return { read: (at, into) => into.set(bytes.subarray(at, at + into.length)), close: () => {} };
}

/** For each value of a row in C order, its place in Fortran order. */
function placesOf(sizes: number[]): Uint32Array {
  const strides = sizes.map((_, axis) => product(sizes.slice(0, axis)));
  return new Uint32Array(product(sizes)).map((_, index) => {
    let place = 0;
    for (let axis = sizes.length - 1, rest = index; axis >= 0; rest = Math.floor(rest / sizes[axis--]))
      place += (rest % sizes[axis]) * strides[axis];
    return place;
  });
}

export async function* fortranRows(
  body: Body,
  type: ElementType,
  onProgress?: OnProgress,
): AsyncGenerator<Values> {
  const [count, ...sizes] = body.shape;
  const places = placesOf(sizes);
  const bandRows = Math.min(count, Math.ceil(BAND_BYTES / body.rowBytes));
  const band = Buffer.allocUnsafe(bandRows * body.rowBytes);
  const source = await seekable(body, onProgress);
  try {
    for (let first = 0; first < count; first += bandRows) {
      const rows = Math.min(bandRows, count - first);
      const length = rows * type.bytes;
      places.forEach((place, column) =>
        source.read(
          (place * count + first) * type.bytes,
          band.subarray(column * length, (column + 1) * length),
        ),
      );
      const columns = type.decode(band.subarray(0, rows * body.rowBytes));
      for (let row = 0; row < rows; row++) {
        const values = columns.slice(0, places.length);
        for (let column = 0; column < values.length; column++) values[column] = columns[column * rows + row];
        yield values;
      }
      if (bandRows < count)
        onProgress?.({ type: 'progress', stage: 'Reordering an array', done: first + rows, total: count });
      await setImmediate();
    }
  } finally {
    source.close();
  }
}
