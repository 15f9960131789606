/**
 * Regenerates the bundled data: the first 800 training and 200 test images of each class of Fashion-MNIST.
 * Usage: npx tsx scripts/cut-sample.ts [folder of Debian's dataset-fashion-mnist]
 */
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { encodeIdx, openIdx, readIdx, type Idx } from '../src/data/binary/idx.js';
import { packagePath } from '../src/support/files.js';
import { writeAtomic } from '../src/support/write.js';
import { product, range } from '../src/support/numbers.js';

const IMAGES_PER_CLASS = { train: 800, t10k: 200 };
const source = process.argv[2] ?? '/usr/share/datasets/fashion-mnist';

function rows({ shape, values }: Idx, indices: number[]): Idx {
  const size = product(shape.slice(1));
  const picked = indices.map((index) => values.subarray(index * size, (index + 1) * size));
  return { shape: shape.with(0, indices.length), values: Buffer.concat(picked) };
}

for (const [split, quota] of Object.entries(IMAGES_PER_CLASS)) {
  const names = [`${split}-labels-idx1-ubyte.gz`, `${split}-images-idx3-ubyte.gz`];
  const files = await Promise.all(names.map(async (name) => readIdx(await openIdx(join(source, name)))));
  const labels = files[0].values;
  const seen = new Uint32Array(256);
  const kept = range(labels.length).filter((index) => seen[labels[index]]++ < quota);
  names.forEach((name, index) => {
    const packed = gzipSync(encodeIdx(rows(files[index], kept)), { level: 9 });
    writeAtomic(packagePath(`data/fashion-mnist-sample/${name}`), packed);
  });
  console.log(`${split}: ${kept.length} images`);
}
