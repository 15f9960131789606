/** NumPy's element types, and their bytes as JavaScript values. */
import { fromHalf } from '../../support/numbers.js';
import { unusable } from '../files/bytes.js';

export type Numbers =
  Uint8Array | Int8Array | Uint16Array | Int16Array | Uint32Array | Int32Array | Float32Array | Float64Array;
/** 64-bit integers come as doubles, and so are exact up to 2⁵³. Booleans are 0 and 1. */
export type Values = Numbers | string[];

export interface ElementType {
  kind: 'number' | 'text';
  /** Of numbers. Booleans are integers, and only uint8 is bytes. */
  storage?: 'bytes' | 'integers' | 'floats';
  bytes: number;
  decode(bytes: Buffer): Values;
}

function halves(buffer: ArrayBuffer): Float32Array {
  const bits = new Uint16Array(buffer);
  const values = new Float32Array(bits.length);
  for (let i = 0; i < bits.length; i++) values[i] = fromHalf(bits[i]);
  return values;
}

function longs(words: Int32Array | Uint32Array): Float64Array {
  const values = new Float64Array(words.length / 2);
  for (let i = 0; i < values.length; i++) values[i] = (words[2 * i] >>> 0) + words[2 * i + 1] * 2 ** 32;
  return values;
}

const NUMBERS: Record<string, ((buffer: ArrayBuffer) => Numbers) | undefined> = {
  b1: (buffer) => new Uint8Array(buffer),
  u1: (buffer) => new Uint8Array(buffer),
  i1: (buffer) => new Int8Array(buffer),
  u2: (buffer) => new Uint16Array(buffer),
  i2: (buffer) => new Int16Array(buffer),
  u4: (buffer) => new Uint32Array(buffer),
  i4: (buffer) => new Int32Array(buffer),
  u8: (buffer) => longs(new Uint32Array(buffer)),
  i8: (buffer) => longs(new Int32Array(buffer)),
  f2: halves,
  f4: (buffer) => new Float32Array(buffer),
  f8: (buffer) => new Float64Array(buffer),
};
const MOST_CHARACTERS = 10_000;

/** An aligned copy, in the byte order of every machine that Node's WebAssembly and ONNX Runtime run on. */
function littleEndian(bytes: Buffer, size: number, order: string): ArrayBuffer {
  const { buffer } = new Uint8Array(bytes);
  if (order === '>' && size > 1) Buffer.from(buffer)[`swap${(8 * size) as 16 | 32 | 64}`]();
  return buffer;
}

function textType(code: string, length: number, order: string): ElementType {
  const bytes = code === 'U' ? 4 * length : length;
  const read = (item: Buffer): string =>
    code === 'U'
      ? Array.from(new Uint32Array(littleEndian(item, 4, order)), (point) =>
          String.fromCodePoint(point > 0x10ffff ? 0xfffd : point),
        ).join('')
      : item.toString();
  return {
    kind: 'text',
    bytes,
    decode: (block) =>
      Array.from(
        { length: block.length / bytes },
        (_, index) => read(block.subarray(index * bytes, (index + 1) * bytes)).split('\0', 1)[0],
      ),
  };
}

/** `descr` is as in a header, such as `<f4`. `name` is the array's, for messages. */
export function elementType(descr: string, name: string): ElementType {
  const [, order, code, digits] = /^([<>|=]?)([a-zA-Z])(\d*)$/.exec(descr) ?? [];
  const size = Number(digits);
  const view = NUMBERS[`${code}${digits}`];
  const storage = code === 'f' ? 'floats' : code === 'u' && size === 1 ? 'bytes' : 'integers';
  if (view)
    return {
      kind: 'number',
      storage,
      bytes: size,
      decode: (bytes) => view(littleEndian(bytes, size, order)),
    };
  if ((code === 'U' || code === 'S') && size > 0 && size <= MOST_CHARACTERS)
    return textType(code, size, order);
  throw unusable(
    name,
    code === 'O'
      ? 'it holds pickled Python objects, which can run code and are not read. Save it after .astype(str) or ' +
          '.astype(float), or after numpy.stack if it holds images of one size'
      : `its type is ${descr}, and only booleans, integers, floats of up to 64 bits and strings are read`,
  );
}
