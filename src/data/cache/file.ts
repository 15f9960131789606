/**
 * One decoded data set on disk: its pixels, a description, then the description's offset and SHA-256. The file gets
 * its name only when it is whole and synced. It is no stored format: whatever does not check out is made again.
 */
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { deserialize, serialize } from 'node:v8';
import { ifPossible } from '../../support/errors.js';
import { causeOf } from '../../support/files.js';
import { rename } from '../../support/write.js';
import { picturesOf, type Pictures, type Run } from '../pixels/pictures.js';
import { onDisk } from './folder.js';

export interface Stored<Facts> {
  pictures: Pictures;
  /** Whatever the format found out while it decoded. */
  facts: Facts;
}

interface Description<Facts> {
  fingerprint: string;
  runs: Run[];
  facts: Facts;
}

const OFFSET_BYTES = 8;
const FOOTER_BYTES = OFFSET_BYTES + 32;

/** A data set has no `close`: its file stays open, and so readable if it is deleted, for as long as it is in use. */
const openFiles = new FinalizationRegistry<number>((file) => ifPossible(() => fs.closeSync(file)));

export function readAt(file: number, offset: number, into: Uint8Array): Uint8Array {
  for (let done = 0; done < into.length;) {
    const read = fs.readSync(file, into, done, into.length - done, offset + done);
    if (read === 0) throw new Error('it has been cut short');
    done += read;
  }
  return into;
}

function footerOf(offset: number, description: Uint8Array): Buffer {
  const place = Buffer.alloc(OFFSET_BYTES);
  place.writeDoubleLE(offset);
  return Buffer.concat([place, createHash('sha256').update(place).update(description).digest()]);
}

function storedIn<Facts>(file: number, path: string, { runs, facts }: Description<Facts>): Stored<Facts> {
  const pictures = picturesOf(runs, (offset, length) => {
    try {
      return readAt(file, offset, new Uint8Array(length));
    } catch (error) {
      throw new Error(`Cannot read the decoded data ${path}: ${causeOf(error)}. Delete it.`, {
        cause: error,
      });
    }
  });
  openFiles.register(pictures, file);
  return { pictures, facts };
}

function descriptionIn<Facts>(file: number): Description<Facts> | undefined {
  const end = fs.fstatSync(file).size - FOOTER_BYTES;
  const footer = Buffer.from(readAt(file, end, new Uint8Array(FOOTER_BYTES)));
  const offset = footer.readDoubleLE();
  if (!Number.isInteger(offset) || offset <= 0) return undefined;
  const bytes = readAt(file, offset, new Uint8Array(end - offset));
  return footerOf(offset, bytes).equals(footer) ? (deserialize(bytes) as Description<Facts>) : undefined;
}

/** Gives nothing where the entry is absent, damaged or made from other files. */
export function openEntry<Facts>(path: string, fingerprint: string): Stored<Facts> | undefined {
  const file = ifPossible(() => fs.openSync(path, 'r'));
  if (file === undefined) return undefined;
  const description = ifPossible(() => descriptionIn<Facts>(file));
  if (description?.fingerprint !== fingerprint) {
    fs.closeSync(file);
    return undefined;
  }
  ifPossible(() => fs.utimesSync(path, new Date(), new Date()));
  return storedIn(file, path, description);
}

/** Writes an entry, which the caller must have claimed, in place of any stale one. */
export class EntryWriter {
  private readonly partial: string;
  private readonly file: number;
  private finished = false;
  written = 0;

  constructor(private readonly path: string) {
    this.partial = `${path}.partial`;
    for (const old of [path, this.partial]) ifPossible(() => fs.rmSync(old));
    this.file = onDisk(() => fs.openSync(this.partial, 'wx+', 0o600));
  }

  write(bytes: Uint8Array): void {
    onDisk(() => fs.writeFileSync(this.file, bytes));
    this.written += bytes.length;
  }

  finish<Facts>(description: Description<Facts>): Stored<Facts> {
    const bytes = serialize(description);
    const footer = footerOf(this.written, bytes);
    this.write(bytes);
    this.write(footer);
    onDisk(() => fs.fsyncSync(this.file));
    // Where the name cannot be had, the open file still serves this run.
    ifPossible(() => rename(this.partial, this.path));
    this.finished = true;
    return storedIn(this.file, this.path, description);
  }

  abandon(): void {
    if (this.finished) return;
    ifPossible(() => fs.closeSync(this.file));
    ifPossible(() => fs.rmSync(this.partial));
  }
}
