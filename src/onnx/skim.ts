/** Reads a model file except for its large weights, which are nearly all of it and which shapes do not depend on. */
import { closeSync, openSync, readSync } from 'node:fs';
import protobuf from 'protobufjs/minimal.js';
import { GRAPH_FIELDS, LENGTH_DELIMITED, MODEL_FIELDS } from './wire.js';

/** From a model to the raw data of its weights. */
const ROUTE = [MODEL_FIELDS.graph, GRAPH_FIELDS.initializer, 9];
const CHUNK_BYTES = 2 ** 14;
/** A tag, and a length or a number. */
const MOST_HEADER_BYTES = 15;

/** Fills `bytes[start..end]` from the same place in the file. */
function readRange(file: number, bytes: Buffer, start: number, end: number): void {
  for (let at = start; at < end;) {
    const count = readSync(file, bytes, at, end - at, at);
    if (count === 0) throw new Error('it shrank while it was read');
    at += count;
  }
}

function withFile(path: string, use: (file: number) => void): void {
  const file = openSync(path, 'r');
  try {
    use(file);
  } finally {
    closeSync(file);
  }
}

/** The weights in `bytes` are zeros, which take no memory, until `readWeights` fills them in. */
export function skim(path: string, size: number): { bytes: Buffer; readWeights: () => void } {
  const bytes = Buffer.alloc(size);
  const holes: [number, number][] = [];
  withFile(path, (file) => {
    const reader = protobuf.Reader.create(bytes);
    let done = 0;
    const readUpTo = (end: number): void => {
      if (end <= done) return;
      const ahead = Math.min(size, end + CHUNK_BYTES);
      readRange(file, bytes, done, ahead);
      done = ahead;
    };
    const walk = (end: number, depth: number): void => {
      while (reader.pos < end) {
        readUpTo(reader.pos + MOST_HEADER_BYTES);
        const tag = reader.uint32();
        if (tag >>> 3 === 0) throw new Error('no field starts here');
        if (tag !== ((ROUTE[depth] << 3) | LENGTH_DELIMITED)) {
          reader.skipType(tag & 7);
          continue;
        }
        const length = reader.uint32();
        const stop = Math.min(end, reader.pos + length);
        if (depth < ROUTE.length - 1) walk(stop, depth + 1);
        else if (length > CHUNK_BYTES && stop > done) {
          holes.push([done, stop]);
          done = stop;
        }
        reader.pos = stop;
      }
    };
    try {
      walk(size, 0);
    } catch {
      // The parser says what is wrong with the content. A read that failed is tried again below.
    }
    readUpTo(size);
  });
  const readWeights = (): void =>
    withFile(path, (file) => holes.splice(0).forEach(([start, end]) => readRange(file, bytes, start, end)));
  return { bytes, readWeights };
}
