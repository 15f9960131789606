/** Reads data files from front to back, unpacking as it goes, with only a piece in memory at a time. */
import { createReadStream } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { basename } from 'node:path';
import { pipeline, type Readable } from 'node:stream';
import { crc32, createGunzip, createInflateRaw } from 'node:zlib';
import { InputError, messageOf } from '../../support/errors.js';
import { causeOf, checkNotLfsPointer } from '../../support/files.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { checkUnpackedSize } from '../limits.js';
import { checkAllowed } from './confinement.js';

/** A file, or a member of an archive. */
export interface Region {
  path: string;
  /** What messages call it. */
  name: string;
  start: number;
  /** As it lies in the file. */
  length: number;
  packing: 'none' | 'gzip' | 'deflate';
  /** Of the unpacked bytes, where the archive gives one. */
  checksum?: number;
}

const CHUNK_BYTES = 2 ** 18;
const REPORT_EVERY_BYTES = 2 ** 23;

export function unusable(name: string, cause: string): InputError {
  return new InputError(`The data file ${name} is unusable: ${cause}.`);
}

function unreadable(name: string, error: unknown): InputError {
  return new InputError(`Cannot read the data file ${name}: ${causeOf(error)}.`);
}

async function headOf(path: string): Promise<{ head: Buffer; length: number }> {
  try {
    const stats = await stat(path);
    if (!stats.isFile()) throw new Error('it is not a regular file');
    const file = await open(path);
    const { buffer } = await file.read(Buffer.alloc(64), 0, 64, 0).finally(() => file.close());
    return { head: buffer, length: stats.size };
  } catch (error) {
    throw unreadable(path, error);
  }
}

/** Tells gzip by the content: browsers unpack downloads and keep the `.gz` in the name. */
export async function regionOf(path: string): Promise<Region & { head: Buffer }> {
  const { head, length } = await headOf(checkAllowed(path));
  if (length === 0) throw unusable(path, 'it is empty');
  checkNotLfsPointer(head, path);
  const isGzip = head[0] === 0x1f && head[1] === 0x8b && head[2] === 8;
  return { path, name: path, start: 0, length, packing: isGzip ? 'gzip' : 'none', head };
}

async function* unpacked(file: Readable, { name, packing }: Region): AsyncGenerator<Buffer> {
  const create = { none: undefined, gzip: createGunzip, deflate: createInflateRaw }[packing];
  try {
    // The pipeline hands every error on to its last stream, which throws it here.
    yield* create ? pipeline(file, create({ chunkSize: CHUNK_BYTES }), () => {}) : file;
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.startsWith('Z_')) throw unreadable(name, error);
    throw unusable(name, `its ${packing} stream is cut short or corrupt (${messageOf(error)})`);
  } finally {
    file.destroy();
  }
}

/** Progress counts megabytes, and is reported only where there is more than a moment's work. */
export async function* chunksOf(
  region: Region,
  onProgress: OnProgress = ignoreProgress,
): AsyncGenerator<Buffer, void> {
  const { path, name, start, length } = region;
  if (length === 0) return;
  const file = createReadStream(path, { start, end: start + length - 1, highWaterMark: CHUNK_BYTES });
  const [stage, total] = [`Reading ${basename(name)}`, Math.ceil(length / 1e6)];
  let [seen, reported, checksum] = [0, 0, 0];
  for await (const chunk of unpacked(file, region)) {
    seen += chunk.length;
    if (region.checksum !== undefined) checksum = crc32(chunk, checksum);
    if (seen - reported >= REPORT_EVERY_BYTES) {
      reported = seen;
      checkUnpackedSize(length, seen, name);
      onProgress({
        type: 'progress',
        stage,
        done: Math.min(total - 1, Math.floor(file.bytesRead / 1e6)),
        total,
      });
    }
    yield chunk;
  }
  if (region.checksum !== undefined && checksum !== region.checksum)
    throw unusable(name, 'its checksum is wrong, so it is corrupt');
  if (reported > 0) onProgress({ type: 'progress', stage, done: total, total });
}

/** Hands out the bytes of a region in the sizes that are asked for. */
export class ByteReader {
  private readonly chunks: AsyncGenerator<Buffer, void>;
  private rest: Buffer = Buffer.alloc(0);

  constructor(region: Region, onProgress?: OnProgress) {
    this.chunks = chunksOf(region, onProgress);
  }

  /** Gives fewer than `count` only at the end. Nothing is allocated for bytes that are not there. */
  async take(count: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let missing = count; missing > 0;) {
      if (this.rest.length === 0) {
        const next = await this.chunks.next();
        if (next.done) break;
        this.rest = next.value;
      }
      const piece = this.rest.subarray(0, missing);
      pieces.push(piece);
      this.rest = this.rest.subarray(piece.length);
      missing -= piece.length;
    }
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
  }

  async close(): Promise<void> {
    await this.chunks.return();
  }
}

export async function withReader<T>(region: Region, use: (reader: ByteReader) => Promise<T>): Promise<T> {
  const reader = new ByteReader(region);
  try {
    return await use(reader);
  } finally {
    await reader.close();
  }
}

/** The values that follow a header: `shape[0]` rows of one size, and then the end. */
export interface Body {
  region: Region;
  offset: number;
  shape: number[];
  rowBytes: number;
  valueBytes: number;
}

function brokenPromise({ region, shape, rowBytes, valueBytes }: Body, found: number | 'more'): InputError {
  const held = found === 'more' ? found : Math.floor(found / valueBytes);
  const promised = (shape[0] * rowBytes) / valueBytes;
  return unusable(
    region.name,
    `its header promises ${promised} values (${shape.join('x')}), but it holds ${held}`,
  );
}

/** Catches a header that lies, as far as the size of the file shows it. */
export function checkBody(body: Body): void {
  const { region, offset, shape, rowBytes } = body;
  const bytes = shape[0] * rowBytes;
  if (region.packing !== 'none') checkUnpackedSize(region.length, bytes, region.name);
  else if (region.length - offset !== bytes) throw brokenPromise(body, region.length - offset);
  if (bytes === 0) throw unusable(region.name, `it holds no values (${shape.join('x')})`);
}

/** The body in blocks of whole `unit`s. What follows it is refused at its first byte. */
export async function* blocksOf(
  body: Body,
  unit: number,
  onProgress?: OnProgress,
): AsyncGenerator<Buffer, void> {
  const total = body.shape[0] * body.rowBytes;
  const blockBytes = unit * Math.ceil(CHUNK_BYTES / unit);
  const reader = new ByteReader(body.region, onProgress);
  try {
    await reader.take(body.offset);
    for (let done = 0; done < total; done += blockBytes) {
      const wanted = Math.min(blockBytes, total - done);
      const block = await reader.take(wanted);
      if (block.length < wanted) throw brokenPromise(body, done + block.length);
      yield block;
    }
    if ((await reader.take(1)).length > 0) throw brokenPromise(body, 'more');
  } finally {
    await reader.close();
  }
}

/** For a body that is small enough to hold. */
export async function wholeBody(body: Body): Promise<Buffer> {
  const blocks: Buffer[] = [];
  for await (const block of blocksOf(body, 1)) blocks.push(block);
  return Buffer.concat(blocks);
}
