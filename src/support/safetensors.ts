import { z } from 'zod';
import { product } from './numbers.js';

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
  dtype: z.literal('F32'),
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

export function decodeSafetensors(bytes: Buffer): Safetensors {
  const start = bytes.length < LENGTH_BYTES ? Infinity : LENGTH_BYTES + Number(bytes.readBigUInt64LE());
  if (start > bytes.length) throw new Error('its header is cut short');
  const header = JSON.parse(bytes.toString('utf8', LENGTH_BYTES, start)) as Record<string, unknown>;
  const { __metadata__: metadata = {}, ...entries } = header;
  const tensors = new Map<string, StoredTensor>();
  for (const [name, raw] of Object.entries(entries)) {
    const entry = entrySchema.safeParse(raw).data;
    if (!entry) throw new Error(`its entry for ${name} does not describe a float32 tensor`);
    const data = bytes.subarray(start + entry.data_offsets[0], start + entry.data_offsets[1]);
    if (data.length !== 4 * product(entry.shape)) throw new Error(`its tensor ${name} is cut short`);
    tensors.set(name, { shape: entry.shape, values: floatsOf(data) });
  }
  return { tensors, metadata: metadata as Record<string, string> };
}
