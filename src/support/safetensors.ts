import { z } from 'zod';
import { fromHalf, product } from './numbers.js';

export interface StoredTensor {
  shape: readonly number[];
  values: Float32Array;
}

export interface Safetensors {
  tensors: Map<string, StoredTensor>;
  metadata: Record<string, string>;
}

const LENGTH_BYTES = 8;
const count = z.int().nonnegative();
const entrySchema = z.object({
  dtype: z.string(),
  shape: z.array(count),
  data_offsets: z.tuple([count, count]),
});

export function bytesOf(values: Float32Array): Uint8Array {
  return new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
}

/** Copies, because the bytes need not be aligned. */
export function floatsOf(bytes: Uint8Array): Float32Array {
  return new Float32Array(new Uint8Array(bytes).buffer);
}

/** The safetensors layout: the header's length, a JSON header, then the raw little-endian values. */
export function encodeSafetensors({ tensors, metadata }: Safetensors): Uint8Array {
  const header: Record<string, unknown> = { __metadata__: metadata };
  let offset = 0;
  for (const [name, { shape, values }] of tensors) {
    header[name] = { dtype: 'F32', shape, data_offsets: [offset, (offset += values.byteLength)] };
  }
  const json = Buffer.from(JSON.stringify(header));
  const padding = Buffer.alloc(-json.length & 7, ' ');
  const length = Buffer.alloc(LENGTH_BYTES);
  length.writeBigUInt64LE(BigInt(json.length + padding.length));
  return Buffer.concat([
    length,
    json,
    padding,
    ...[...tensors.values()].map(({ values }) => bytesOf(values)),
  ]);
}

function widened(bytes: Uint8Array, valueOf: (bits: number) => number): Float32Array {
  return Float32Array.from(new Uint16Array(new Uint8Array(bytes).buffer), valueOf);
}

/** By type: the bytes of a value, and how values become float32. A bfloat16 is the upper half of one. */
const FLOATS = new Map<string, [number, (bytes: Uint8Array) => Float32Array]>([
  ['F32', [4, floatsOf]],
  ['F16', [2, (bytes) => widened(bytes, fromHalf)]],
  [
    'BF16',
    [2, (bytes) => new Float32Array(Uint32Array.from(widened(bytes, Number), (bits) => bits << 16).buffer)],
  ],
]);

/** A foreign file may have floats of 16 bits, which are widened, and counters, which are left out. */
export function decodeSafetensors(bytes: Buffer, { isForeign = false } = {}): Safetensors {
  const start = bytes.length < LENGTH_BYTES ? Infinity : LENGTH_BYTES + Number(bytes.readBigUInt64LE());
  if (start > bytes.length) throw new Error('its header is cut short');
  const header = JSON.parse(bytes.toString('utf8', LENGTH_BYTES, start)) as Record<string, unknown>;
  const { __metadata__: metadata = {}, ...entries } = header;
  const tensors = new Map<string, StoredTensor>();
  for (const [name, raw] of Object.entries(entries)) {
    const entry = entrySchema.safeParse(raw).data;
    if (isForeign && entry?.dtype === 'I64') continue;
    const float = entry && (isForeign || entry.dtype === 'F32') ? FLOATS.get(entry.dtype) : undefined;
    if (!entry || !float) throw new Error(`its entry for ${name} does not describe a float32 tensor`);
    const [size, read] = float;
    const data = bytes.subarray(start + entry.data_offsets[0], start + entry.data_offsets[1]);
    if (data.length !== size * product(entry.shape)) throw new Error(`its tensor ${name} is cut short`);
    tensors.set(name, { shape: entry.shape, values: read(data) });
  }
  return { tensors, metadata: metadata as Record<string, string> };
}
