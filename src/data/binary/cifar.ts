/** The binary versions of CIFAR-10 and CIFAR-100: records of one or two label bytes and three planes of 32x32. */
import { join } from 'node:path';
import { InputError } from '../../support/errors.js';
import { readText } from '../../support/files.js';
import { product, range } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import { blocksOf, regionOf, unusable } from '../files/bytes.js';
import { checkAllowed } from '../files/confinement.js';
import type { Files } from '../files/listing.js';
import type { Part } from '../pixels/part.js';
import type { PartsJob } from '../pixels/parts.js';
import type { Split } from '../splits.js';

const SIZES = [3, 32, 32];
const BATCHES = range(5).map((index) => `data_batch_${index + 1}.bin`);
/** CIFAR-100 has a coarse label and then the fine one, which is the one used. */
const VERSIONS = [
  { train: /^data_batch_\d+\.bin$/i, test: /^test_batch\.bin$/i, names: 'batches.meta.txt', labelBytes: 1 },
  { train: /^train\.bin$/i, test: /^test\.bin$/i, names: 'fine_label_names.txt', labelBytes: 2 },
];

type Version = (typeof VERSIONS)[number];

export const CIFAR_NAME_LISTS = VERSIONS.map(({ names }) => names);

export function isCifarFile(name: string): boolean {
  return VERSIONS.some(({ train, test }) => train.test(name) || test.test(name));
}

export function checkNotPickled({ path, files }: Files): void {
  const isPickled =
    files.includes('data_batch_1') || ['train', 'test', 'meta'].every((name) => files.includes(name));
  if (!isPickled) return;
  throw new InputError(
    `${path} holds the Python version of CIFAR. Its pickles can run code, and are not read. Use the binary ` +
      'version, cifar-10-binary.tar.gz or cifar-100-binary.tar.gz, or save the arrays with numpy.savez.',
  );
}

async function partOf(
  path: string,
  split: Split,
  { labelBytes }: Version,
  onProgress: OnProgress,
): Promise<Part> {
  // A record can start with the two bytes that mark gzip.
  const region = { ...(await regionOf(path)), packing: 'none' as const };
  const rowBytes = labelBytes + product(SIZES);
  const count = region.length / rowBytes;
  if (!Number.isInteger(count)) {
    throw unusable(
      path,
      `its ${region.length} bytes are no whole number of ${rowBytes}-byte records, so it is cut short or not CIFAR`,
    );
  }
  const body = { region, offset: 0, shape: [count, rowBytes], rowBytes, valueBytes: 1 };
  return {
    name: path,
    split,
    sizes: SIZES,
    count,
    labelled: true,
    white: 255,
    unit: 'index',
    async *examples() {
      let at = 0;
      for await (const block of blocksOf(body, rowBytes, onProgress)) {
        for (let start = labelBytes; start < block.length; start += rowBytes)
          yield {
            values: block.subarray(start, start + rowBytes - labelBytes),
            label: block[start - 1],
            at: at++,
          };
      }
    },
  };
}

export function cifarJob({ path: folder, files }: Files): PartsJob {
  const found = VERSIONS.filter(({ train }) => files.some((name) => train.test(name)));
  if (found.length !== 1) {
    throw new InputError(
      found.length === 0
        ? `${folder} has CIFAR's test file, but neither data_batch_1.bin nor train.bin.`
        : `${folder} has the files of both CIFAR-10 and CIFAR-100. Give each a folder of its own.`,
    );
  }
  const [version] = found;
  const batches = (['train', 'test'] as const).flatMap((split) =>
    files.filter((name) => version[split].test(name)).map((name) => ({ path: join(folder, name), split })),
  );
  const namesPath = join(folder, version.names);
  return {
    source: folder,
    files: [...batches.map(({ path }) => path), namesPath],
    async open(onProgress) {
      const missing = BATCHES.filter((name) => version.train.test(name) && !files.includes(name));
      if (missing.length > 0)
        onProgress({
          type: 'warning',
          message: `This is only a part of CIFAR-10: it lacks ${missing.join(', ')}`,
        });
      const parts: Part[] = [];
      for (const { path, split } of batches) parts.push(await partOf(path, split, version, onProgress));
      const text = files.includes(version.names)
        ? readText(checkAllowed(namesPath), 'list of class names').trim()
        : '';
      return { parts, classNames: text ? text.split(/\s*[\r\n]\s*/) : undefined, labelAdvice: '' };
    },
  };
}
