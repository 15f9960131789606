/** The IDX format of MNIST: two zero bytes, a type, a rank, big-endian sizes, then the values. */
import { product, range } from '../../support/numbers.js';
import { checkBody, regionOf, unusable, wholeBody, withReader, type Body } from '../files/bytes.js';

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

/** Reads and checks the header. The values are left for `blocksOf`. */
export async function openIdx(path: string): Promise<Body> {
  const region = await regionOf(path);
  const shape = await withReader(region, async (reader) => {
    const [zero, otherZero, type, rank] = await reader.take(4);
    if (zero !== 0 || otherZero !== 0 || !rank || (type !== UNSIGNED_BYTE && !(type in OTHER_TYPES)))
      throw unusable(path, 'it does not start with an IDX header');
    if (type !== UNSIGNED_BYTE)
      throw unusable(path, `it holds ${OTHER_TYPES[type]}, and only unsigned bytes are read`);
    const sizes = await reader.take(4 * rank);
    if (sizes.length < 4 * rank) throw unusable(path, 'its header is cut short');
    return range(rank).map((axis) => sizes.readUInt32BE(4 * axis));
  });
  const body = {
    region,
    offset: 4 + 4 * shape.length,
    shape,
    rowBytes: product(shape.slice(1)),
    valueBytes: 1,
  };
  checkBody(body);
  return body;
}

export async function readIdx(body: Body): Promise<Idx> {
  return { shape: body.shape, values: await wholeBody(body) };
}

export function encodeIdx({ shape, values }: Idx): Buffer {
  const header = Buffer.from([0, 0, UNSIGNED_BYTE, shape.length, ...new Uint8Array(4 * shape.length)]);
  shape.forEach((size, axis) => header.writeUInt32BE(size, 4 + 4 * axis));
  return Buffer.concat([header, values]);
}
