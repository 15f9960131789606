/** Payloads in Redis: compressed, checksummed, and in chunks, so that no command holds up the server for long. */
import { randomUUID } from 'node:crypto';
import { promisify } from 'node:util';
import { brotliCompress, brotliDecompress, constants } from 'node:zlib';
import type { ChainableCommander, Redis } from 'ioredis';
import { sha256Of } from '../support/digest.js';
import { MEGABYTE } from '../support/files.js';
import { range } from '../support/numbers.js';
import { checkMessageSize, LostPayload, MOST_MEGABYTES, PREFIX } from './protocol.js';

const CHUNK_BYTES = MEGABYTE;
/** Below this, compressing takes longer than sending. */
const SMALL_BYTES = 4096;
/** Probes repeat their weights at distances that only the slower quality finds. Whole networks need no such care. */
const MOST_CAREFUL_BYTES = 32 * MEGABYTE;
const UPLOAD_MS = 600_000;

function compress(bytes: Uint8Array): Promise<Buffer> {
  return promisify(brotliCompress)(bytes, {
    chunkSize: CHUNK_BYTES,
    params: {
      [constants.BROTLI_PARAM_QUALITY]: bytes.length > MOST_CAREFUL_BYTES ? 1 : 2,
      [constants.BROTLI_PARAM_LGWIN]: constants.BROTLI_MAX_WINDOW_BITS,
    },
  });
}

/** Runs a transaction, and throws the first error in it. */
export async function commit(transaction: ChainableCommander): Promise<void> {
  const replies = await transaction.exec().catch((error: Error & { previousErrors?: Error[] }) => {
    throw error.previousErrors?.[0] ?? error;
  });
  for (const [error] of replies ?? []) if (error) throw error;
}

export class Payloads {
  constructor(
    private readonly redis: Redis,
    private readonly mostMegabytes = MOST_MEGABYTES,
  ) {}

  /** Readers see the earlier payload of that name until this one is whole. */
  async put(name: string, bytes: Uint8Array, keptMs: number, digest = sha256Of(bytes)): Promise<void> {
    const isCompressed = bytes.length >= SMALL_BYTES;
    const body = isCompressed ? await compress(bytes) : Buffer.from(bytes);
    const chunk = (index: number): Buffer => body.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES);
    const chunks = Math.ceil(body.length / CHUNK_BYTES);
    const [draft, key] = [keyOf(`draft:${randomUUID()}`), keyOf(name)];
    for (const index of range(chunks).slice(1))
      await commit(this.redis.multi().hset(draft, index, chunk(index)).pexpire(draft, UPLOAD_MS));
    const fields = { digest, bytes: bytes.length, chunks, 0: chunk(0) };
    await commit(this.redis.multi().hset(draft, fields).pexpire(draft, keptMs).rename(draft, key));
  }

  /** `expected` is its checksum, where that is known apart from the payload. Messages call it `what`. */
  async get(name: string, what: string, expected?: string): Promise<Uint8Array> {
    const key = keyOf(name);
    const [digest, size, count, first] = await this.redis.hmgetBuffer(key, 'digest', 'bytes', 'chunks', '0');
    if (!digest || !first) throw new LostPayload(`${what} is no longer in Redis.`);
    const [bytes, chunks] = [size, count].map((field) => Number(field?.toString()));
    const damaged = new LostPayload(`${what} arrived damaged: its checksum is wrong.`);
    // What does not compress grows a little.
    if (!(bytes >= 0 && chunks <= bytes / CHUNK_BYTES + 2)) throw damaged;
    checkMessageSize(what, bytes, this.mostMegabytes);
    const parts = [first];
    for (const index of range(chunks).slice(1)) {
      const part = await this.redis.hgetBuffer(key, String(index));
      if (!part) throw damaged;
      parts.push(part);
    }
    const content =
      bytes < SMALL_BYTES
        ? first
        : await promisify(brotliDecompress)(Buffer.concat(parts), {
            maxOutputLength: bytes,
            // With room to spare it needs no second buffer.
            chunkSize: bytes + 1,
          }).catch(() => Promise.reject(damaged));
    if (sha256Of(content) !== (expected ?? digest.toString())) throw damaged;
    return content;
  }

  async has(name: string): Promise<boolean> {
    return (await this.redis.exists(keyOf(name))) > 0;
  }

  async expire(names: string[], keptMs: number): Promise<void> {
    await Promise.all(names.map((name) => this.redis.pexpire(keyOf(name), keptMs)));
  }

  async drop(...names: string[]): Promise<void> {
    await this.redis.unlink(...names.map(keyOf));
  }
}

function keyOf(name: string): string {
  return `${PREFIX}:parcel:${name}`;
}

/** The same content may be asked for again and again. Each such `round` has its own payloads, and all have one saved state. */
export function payloadsOf(
  id: string,
  round: string,
): Record<'input' | 'answer' | 'shared' | 'savedState', string> {
  const [input, answer, shared] = ['input', 'answer', 'shared'].map((part) => `${id}:${round}:${part}`);
  return { input, answer, shared, savedState: `${id}:stash` };
}
