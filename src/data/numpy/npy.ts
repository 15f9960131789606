/** NumPy's .npy and .npz files, of any shape and element type, read row by row. Nothing here knows of images. */
import { openPromise, type ZipFile } from 'yauzl';
import { InputError, messageOf } from '../../support/errors.js';
import { product } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import {
  blocksOf,
  checkBody,
  regionOf,
  unusable,
  withReader,
  type ByteReader,
  type Region,
} from '../files/bytes.js';
import { checkUnpackedSize, MOST_IMAGE_VALUES } from '../limits.js';
import { fortranRows } from './npy-fortran.js';
import { elementType, type ElementType, type Numbers, type Values } from './npy-types.js';

export interface NumpyArray {
  /** The file, and the array's key in it, for messages. */
  name: string;
  /** A scalar is one row of one value. */
  shape: number[];
  kind: ElementType['kind'];
  storage: ElementType['storage'];
  /** Each index of the first axis in turn, with its values in C order. Starts from the top at each call. */
  rows(onProgress?: OnProgress): AsyncGenerator<Values, void>;
}

/** An array that is not looked into until it is opened, so that one of an unreadable type spoils no other. */
export interface NumpyEntry {
  /** Empty for an .npy file. */
  key: string;
  open(): Promise<NumpyArray>;
}

const MAGIC = Buffer.from('\x93NUMPY', 'latin1');
const MOST_HEADER_BYTES = 65_536;
const MOST_ARRAYS = 1000;
const DEFLATED = 8;

async function headerOf(reader: ByteReader, name: string): Promise<{ text: string; offset: number }> {
  const start = await reader.take(MAGIC.length + 2);
  if (!start.subarray(0, MAGIC.length).equals(MAGIC)) {
    const isPickle = start[0] === 0x80;
    throw unusable(
      name,
      isPickle ? 'it is a pickle; save it with numpy.save' : 'it does not start with a NumPy header',
    );
  }
  const version = start[MAGIC.length];
  if (version > 3) throw unusable(name, `it has version ${version} of the .npy format, and 1 to 3 are read`);
  const lengthBytes = version === 1 ? 2 : 4;
  const field = await reader.take(lengthBytes);
  if (field.length < lengthBytes) throw unusable(name, 'its header is cut short');
  const length = field.readUIntLE(0, lengthBytes);
  if (length > MOST_HEADER_BYTES)
    throw unusable(name, `its header claims ${length} bytes, over the limit of ${MOST_HEADER_BYTES}`);
  const text = await reader.take(length);
  if (text.length < length) throw unusable(name, 'its header is cut short');
  return { text: text.toString('latin1'), offset: start.length + lengthBytes + length };
}

/** The header is a Python literal with three keys. It is matched, never evaluated. */
function parseHeader(text: string, name: string): { type: ElementType; isFortran: boolean; shape: number[] } {
  const field = (key: string, value: RegExp): string | undefined =>
    new RegExp(`['"]${key}['"]\\s*:\\s*${value.source}`).exec(text)?.[1];
  if (field('descr', /(\[)/))
    throw unusable(name, 'it is a structured array; save each field as an array of its own');
  const descr = field('descr', /['"]([^'"]*)['"]/);
  const order = field('fortran_order', /(True|False)/);
  // Python 2 wrote an L after long integers.
  const sizes = field('shape', /\(([\dL, ]*)\)/);
  if (!descr || !order || sizes === undefined) throw unusable(name, 'its header is corrupt');
  const shape = sizes.match(/\d+/g)?.map(Number) ?? [1];
  return { type: elementType(descr, name), isFortran: order === 'True' && shape.length > 1, shape };
}

async function openArray(region: Region): Promise<NumpyArray> {
  const { name } = region;
  const { text, offset } = await withReader(region, (reader) => headerOf(reader, name));
  const { type, isFortran, shape } = parseHeader(text, name);
  const length = product(shape.slice(1));
  const body = { region, offset, shape, rowBytes: length * type.bytes, valueBytes: type.bytes };
  checkBody(body);
  if (length > MOST_IMAGE_VALUES)
    throw unusable(name, `its rows have ${length} values, over the limit of 64 million`);
  async function* rows(onProgress?: OnProgress): AsyncGenerator<Values, void> {
    for await (const block of blocksOf(body, body.rowBytes, onProgress)) {
      const values = type.decode(block);
      for (let at = 0; at < values.length; at += length)
        yield Array.isArray(values) ? values.slice(at, at + length) : values.subarray(at, at + length);
    }
  }
  return {
    name,
    shape,
    kind: type.kind,
    storage: type.storage,
    rows: isFortran ? (onProgress) => fortranRows(body, type, onProgress) : rows,
  };
}

async function entriesOf(zip: ZipFile, path: string): Promise<NumpyEntry[]> {
  if (zip.entryCount > MOST_ARRAYS)
    throw unusable(path, `it has ${zip.entryCount} members, over the limit of ${MOST_ARRAYS}`);
  const entries: NumpyEntry[] = [];
  for await (const entry of zip.eachEntry()) {
    const key = /^(?:.*\/)?([^./][^/]*)\.npy$/i.exec(entry.fileName)?.[1];
    if (!key) continue;
    const name = `${path}[${key}]`;
    const { compressionMethod: method, compressedSize: length } = entry;
    if (entry.isEncrypted() || (method !== 0 && method !== DEFLATED))
      throw unusable(name, 'it is encrypted, or packed in another way than numpy.savez_compressed does it');
    const { fileDataStart: start } = await zip.readLocalFileHeaderPromise(entry, { minimal: true });
    const packing = method === DEFLATED ? 'deflate' : 'none';
    const open = (): Promise<NumpyArray> => {
      checkUnpackedSize(length, entry.uncompressedSize, name);
      return openArray({ path, name, start, length, packing, checksum: entry.crc32 });
    };
    entries.push({ key, open });
  }
  return entries;
}

/** Reads an array of numbers only as far as it must. */
export async function someValue(array: NumpyArray, test: (value: number) => boolean): Promise<boolean> {
  for await (const row of array.rows()) if ((row as Numbers).some(test)) return true;
  return false;
}

/** Tells an .npz archive from an .npy file by its content. */
export async function openNumpy(path: string): Promise<NumpyEntry[]> {
  const region = await regionOf(path);
  if (region.head.toString('latin1', 0, 2) !== 'PK') return [{ key: '', open: () => openArray(region) }];
  let zip: ZipFile | undefined;
  try {
    zip = await openPromise(path, { autoClose: false });
    return await entriesOf(zip, path);
  } catch (error) {
    if (error instanceof InputError) throw error;
    throw unusable(path, `the archive is cut short or corrupt (${messageOf(error).split('. ')[0]})`);
  } finally {
    zip?.close();
  }
}
