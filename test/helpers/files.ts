import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll } from 'vitest';
import { encodeIdx } from '../../src/data/binary/idx.js';
import { packagePath } from '../../src/support/files.js';
import { Random } from '../../src/support/random.js';

const root = mkdtempSync(join(tmpdir(), 'trimtab-test-'));
afterAll(() => rmSync(root, { recursive: true, force: true }));
process.env.TRIMTAB_CACHE_DIR = join(root, 'cache');

/** A path that does not exist yet, in a folder of its own. */
export function scratch(name: string) {
  return join(mkdtempSync(join(root, 'case-')), name);
}

export function saved(name: string, content: string | Uint8Array) {
  const path = scratch(name);
  writeFileSync(path, content);
  return path;
}

export function fixture(name: string) {
  return packagePath(`test/fixtures/${name}`);
}

/** Three classes under noise: horizontal stripes, vertical stripes and a checkerboard. */
export function stripesFolder({ side = 8, train = 160, test = 60, seed = 0, classes = 3 } = {}) {
  const folder = scratch('data');
  mkdirSync(folder);
  for (const [split, count] of Object.entries({ train, t10k: test })) {
    const random = new Random('stripes', split, seed);
    const labels = Uint8Array.from({ length: count }, () => random.below(classes));
    const values = Uint8Array.from({ length: count * side * side }, (_, index) => {
      const [y, x] = [(Math.floor(index / side) % side) >> 1, (index % side) >> 1];
      return 150 * ([y, x, x + y][labels[Math.floor(index / side ** 2)]] % 2) + random.below(100);
    });
    writeFileSync(
      join(folder, `${split}-images-idx3-ubyte`),
      encodeIdx({ shape: [count, side, side], values }),
    );
    writeFileSync(join(folder, `${split}-labels-idx1-ubyte`), encodeIdx({ shape: [count], values: labels }));
  }
  return folder;
}

/** A profile that measures for as short a time as it can. Tests assert nothing about the times. */
export function hastyProfile(provider = 'cpu', fields = {}) {
  const profile = {
    format: 'trimtab-profile',
    version: 1,
    name: `hasty-${provider}`,
    provider,
    effort: { rounds: 3, sliceMs: 0.05 },
    ...fields,
  };
  return saved('hasty.json', JSON.stringify(profile));
}

/** Stops a run, as a kill would, in the middle of an epoch. */
export function stopAt(stage, detail) {
  return {
    onProgress(event) {
      if (event.stage === stage && (event.detail ?? '').startsWith(detail)) throw new Error('stopped');
    },
  };
}
