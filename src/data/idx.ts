/** The IDX format of MNIST: two zero bytes, a type, a rank, big-endian sizes, then the values. */
import { gunzipSync } from 'node:zlib';
import { InputError, messageOf } from '../support/errors.js';
import { readBytes } from '../support/files.js';
import { product } from '../support/numbers.js';

export interface Idx {
  shape: number[];
  values: Uint8Array;
}

const UNSIGNED_BYTE = 0x08;
const OTHER_TYPES: Record<number, string> = {
  0x09: 'signed bytes',
  0x0b: '16-bit integers',
  0x0c: '32-bit integers',
  0x0d: '32-bit floats',
  0x0e: '64-bit floats',
};

/** Goes by the content: browsers unpack downloads and keep the `.gz` in the name. */
function unpacked(bytes: Buffer): Buffer {
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes);
  } catch (error) {
    throw new Error(`its gzip stream is cut short or corrupt (${messageOf(error)})`, { cause: error });
  }
}

function decode(bytes: Buffer): Idx {
  if (bytes.length === 0) throw new Error('it is empty');
  const [zero, otherZero, type, rank] = bytes;
  if (zero !== 0 || otherZero !== 0 || !rank || (type !== UNSIGNED_BYTE && !(type in OTHER_TYPES))) {
    throw new Error('it does not start with an IDX header');
  }
  if (type !== UNSIGNED_BYTE)
    throw new Error(`it holds ${OTHER_TYPES[type]}, and only unsigned bytes are read`);
  const start = 4 + 4 * rank;
  if (bytes.length < start) throw new Error('its header is cut short');
  const shape = Array.from({ length: rank }, (_, axis) => bytes.readUInt32BE(4 + 4 * axis));
  const values = bytes.subarray(start);
  if (values.length !== product(shape)) {
    throw new Error(
      `its header promises ${product(shape)} values (${shape.join('x')}), but it holds ${values.length}`,
    );
  }
  if (values.length === 0) throw new Error(`it holds no values (${shape.join('x')})`);
  return { shape, values };
}

export function readIdx(path: string): Idx {
  const bytes = readBytes(path, 'data file');
  try {
    return decode(unpacked(bytes));
  } catch (error) {
    throw new InputError(`The data file ${path} is unusable: ${messageOf(error)}.`);
  }
}

export function encodeIdx({ shape, values }: Idx): Buffer {
  const header = Buffer.from([0, 0, UNSIGNED_BYTE, shape.length, ...new Uint8Array(4 * shape.length)]);
  shape.forEach((size, axis) => header.writeUInt32BE(size, 4 + 4 * axis));
  return Buffer.concat([header, values]);
}
