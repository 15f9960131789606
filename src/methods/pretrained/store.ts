/** Keeps what one search has found out about a model and a data set, for every later search of the two. */
import { join } from 'node:path';
import { cacheFolder } from '../../support/cache-folder.js';
import { sha256Of } from '../../support/digest.js';
import { ifPossible } from '../../support/errors.js';
import { makeFolder, readBytes } from '../../support/files.js';
import {
  bytesOf,
  decodeSafetensors,
  encodeSafetensors,
  type StoredTensor,
} from '../../support/safetensors.js';
import { writeAtomic } from '../../support/write.js';

/** Raise it whenever the same model and data would give other pieces. */
const VERSION = 1;

export type Piece = Map<string, StoredTensor>;

function checksumOf(piece: Piece): string {
  const parts = [...piece].map(([name, { shape, values }]) =>
    [name, shape, sha256Of(bytesOf(values))].join(),
  );
  return sha256Of(parts.sort().join());
}

/** A piece that cannot be read or written costs time, never the run. */
export class Store {
  private readonly folder: string;
  private readonly pieces = new Map<string, Piece>();

  /** `identity` is all that the pieces depend on, as JSON. */
  constructor(identity: unknown) {
    this.folder = join(
      cacheFolder(),
      'supernets',
      sha256Of(JSON.stringify([VERSION, identity])).slice(0, 16),
    );
  }

  async piece(name: string, make: () => Promise<Piece>): Promise<Piece> {
    const path = join(this.folder, `${sha256Of(name).slice(0, 12)}.safetensors`);
    const stored = this.pieces.has(name)
      ? undefined
      : ifPossible(() => decodeSafetensors(readBytes(path, 'cache')));
    if (stored && stored.metadata.sha256 === checksumOf(stored.tensors))
      this.pieces.set(name, stored.tensors);
    if (this.pieces.has(name)) return this.pieces.get(name)!;
    const tensors = await make();
    this.pieces.set(name, tensors);
    ifPossible(() => {
      makeFolder(this.folder);
      writeAtomic(path, encodeSafetensors({ tensors, metadata: { name, sha256: checksumOf(tensors) } }));
    });
    return tensors;
  }
}
