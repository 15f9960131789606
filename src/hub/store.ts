/**
 * The cache of fetched models. Each name has a folder, with an entry for each version of its content. `ready.json` is
 * written last, and says which entry was seen last and how large its files are.
 */
import { mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { cacheFolder } from '../support/cache-folder.js';
import { sha256Of } from '../support/digest.js';
import { ifPossible, InputError } from '../support/errors.js';
import { causeOf } from '../support/files.js';
import { awaitLock } from '../support/lock.js';
import type { OnProgress } from '../support/progress.js';
import { writeJson } from '../support/write.js';

/** One version of a model, which has not been downloaded yet. */
export interface Offer {
  /** Changes when the content does. */
  version: string;
  /** Makes the ONNX file `model`, and any files beside it in `folder`, whose relative paths it returns. */
  make(folder: string, model: string, onProgress: OnProgress): Promise<string[]>;
}

const readySchema = z.object({ version: z.string(), sizes: z.record(z.string(), z.int()) });

export class Shelf {
  private readonly folder: string;
  private readonly model: string;

  /** `key` tells it from every other model. Its file is called after `label`, unless it has a `name` of its own. */
  constructor(
    private readonly label: string,
    key: unknown,
    name?: string,
  ) {
    const plain = label.replace(/[^\w.-]+/g, '-').slice(0, 80) || 'model';
    this.folder = join(cacheFolder(), 'models', `${plain}-${sha256Of(JSON.stringify(key)).slice(0, 12)}`);
    this.model = name ?? `${plain}.onnx`;
  }

  /** The path of the model that was fetched last, if it is whole, and of the `wanted` version where one is. */
  find(wanted?: string): string | undefined {
    return ifPossible(() => {
      const { version, sizes } = readySchema.parse(JSON.parse(readFileSync(this.readyFile, 'utf8')));
      const entry = join(this.folder, version);
      const isWhole = Object.entries(sizes).every(
        ([name, size]) => statSync(join(entry, name)).size === size,
      );
      return isWhole && version === (wanted ?? version) ? join(entry, this.model) : undefined;
    });
  }

  /** One process fetches, and any other waits for it. */
  async fetch(offer: Offer, onProgress: OnProgress): Promise<string> {
    const { version } = offer;
    const entry = join(this.folder, version);
    const held = this.find(version);
    if (held) return held;
    let release: (() => void) | undefined;
    try {
      mkdirSync(entry, { recursive: true, mode: 0o700 });
      const stage = `Waiting for another process to download ${this.label}`;
      release = await awaitLock(this.readyFile, () =>
        onProgress({ type: 'progress', stage, done: 0, total: 1 }),
      );
      if (this.find(version)) return join(entry, this.model);
      const names = [this.model, ...(await offer.make(entry, join(entry, this.model), onProgress))];
      const sizes = Object.fromEntries(names.map((name) => [name, statSync(join(entry, name)).size]));
      writeJson(this.readyFile, { version, sizes });
      return join(entry, this.model);
    } catch (error) {
      const failure = [error, (error as Error).cause].find(
        (each) => (each as NodeJS.ErrnoException)?.syscall,
      );
      if (!failure) throw error;
      throw new InputError(
        `Cannot keep ${this.label} in ${this.folder}: ${causeOf(failure)}. TRIMTAB_CACHE_DIR names another place.`,
      );
    } finally {
      release?.();
    }
  }

  private get readyFile(): string {
    return join(this.folder, 'ready.json');
  }
}
