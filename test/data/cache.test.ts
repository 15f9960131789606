import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { gzipSync } from 'node:zlib';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { encodeIdx } from '../../src/data/binary/idx.js';
import { loadDataset } from '../../src/data/load.js';
import { packagePath } from '../../src/support/files.js';
import { range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { all, everything, folderOf, loaded, NUMBERED, plain, put, refusal } from '../helpers/data.js';
import { saved, scratch, stripesFolder } from '../helpers/files.js';

vi.mock('node:fs', async (original) => {
  const real = await original();
  return { ...real, statfsSync: vi.fn(real.statfsSync) };
});

let cache;
beforeEach(() => {
  cache = join(scratch('cache'), 'data');
  vi.stubEnv('TRIMTAB_CACHE_DIR', join(cache, '..'));
  vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '0');
});
afterEach(() => {
  vi.unstubAllEnvs();
  fs.statfsSync.mockReset();
});

const entries = () => (fs.existsSync(cache) ? fs.readdirSync(cache) : []);
const isReused = ({ notes }) => notes.some((note) => note.includes('reused'));
const freeBytes = (bavail) => fs.statfsSync.mockReturnValue({ blocks: 1, bsize: 1, bavail });

/** Loads in another process, which runs `onEvent` at each event and at the end prints the digest. */
function loading(path, onEvent = '', limit = '') {
  const script = `
    import { writeSync } from 'node:fs';
    import { loadDataset } from '${pathToFileURL(packagePath('dist/data/load.js'))}';
    // Makes a write past ulimit fail as on a full disk, and not end the process.
    process.on('SIGXFSZ', () => {});
    const onProgress = (event) => { writeSync(1, (event.message ?? event.stage) + '\\n'); ${onEvent} };
    console.log((await loadDataset(process.argv[1], { onProgress })).digest);`;
  const child = spawn('sh', [
    '-c',
    `${limit} exec "$0" --input-type=module -e "$1" "$2"`,
    process.execPath,
    script,
    path,
  ]);
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  return { child, output: () => output, ended: once(child, 'close').then(() => output) };
}

const random = new Random('cache');
const bytes = (count) => range(count).map(() => random.below(256));
const FORMATS = {
  images: () => folderOf({ a: 6, b: 6 }, { 'a/broken.png': 'x' }),
  list: () =>
    folderOf(
      { '.': 12 },
      {
        'a.csv': range(13)
          .map((i) => `${i}.png,${i % 2}`)
          .join('\n'),
      },
    ),
  idx: () => stripesFolder(),
  cifar: () =>
    folderOf({}, { 'train.bin': Buffer.from(range(12).flatMap((i) => [0, i % 2, ...bytes(3072)])) }),
  rows: () =>
    saved(
      'a.csv',
      range(12)
        .map((i) => [1 + (i % 2), ...bytes(16)])
        .join('\n'),
    ),
};

test.each(Object.keys(FORMATS))(
  '%s: the cache gives what memory gives, warnings included',
  async (format) => {
    const path = FORMATS[format]();
    for (const shape of [undefined, [1, 3, 2], [3, 9, 9]]) {
      const summary = (data) => [
        everything(data).map(({ pixels, label }) => `${label}:${pixels.join()}`),
        data.digest,
        data.warnings,
      ];
      vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '');
      const before = entries();
      const inMemory = await loaded(path, { shape });
      expect(entries()).toEqual(before);
      vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '0');
      const [first, second] = [await loaded(path, { shape }), await loaded(path, { shape })];
      expect([isReused(first), isReused(second)]).toEqual([false, true]);
      for (const data of [first, second]) expect(summary(data)).toEqual(summary(inMemory));
    }
  },
);

test('images keep their bytes across the slabs of memory and of the file', async () => {
  const images = range(900).map((i) => Buffer.alloc(3072, `image ${i}`));
  const planes = (pixels) => range(3).map((c) => pixels.filter((_, at) => at % 3 === c));
  const file = (part) => Buffer.concat(part.flatMap((pixels, i) => [Buffer.of(0, i % 2), ...planes(pixels)]));
  const path = folderOf({}, { 'train.bin': file(images.slice(0, 10)), 'test.bin': file(images.slice(10)) });
  for (const megabytes of ['100', '2.5']) {
    vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', megabytes);
    const found = all((await loadDataset(path)).test);
    expect(found.map(({ pixels }, i) => images[10 + i].equals(pixels))).toEqual(Array(890).fill(true));
  }
  expect(entries()).toHaveLength(1);
});

test('what is in memory moves to the cache when more comes than was expected', async () => {
  const [small, large] = await Promise.all(
    [4, 400].map((side) => plain([9, 99, 199]).resize(side).png().toBuffer()),
  );
  const files = range(26).map((i) => [`${100 + i}.png`, i < 20 ? small : large]);
  vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '1.5');
  const data = await loadDataset(folderOf({}, Object.fromEntries(files)), {
    shape: [3, 400, 400],
    unlabelled: true,
  });
  const whole = Buffer.alloc(3 * 400 * 400, Buffer.of(9, 99, 199));
  expect([everything(data).filter(({ pixels }) => whole.equals(pixels)).length, entries().length]).toEqual([
    26, 1,
  ]);
});

test('an edit, a new file, a mended file and a damaged entry each make it stale', async () => {
  const folder = FORMATS.images();
  const entry = () => join(cache, entries()[0]);
  const changes = [
    () => {
      const { atime, mtime } = fs.statSync(join(folder, 'a/0.png'));
      put(folder, 'a/0.png', NUMBERED[50]);
      fs.utimesSync(join(folder, 'a/0.png'), atime, mtime);
    },
    () => put(folder, 'b/new.png', NUMBERED[51]),
    () => put(folder, 'a/broken.png', NUMBERED[52]),
    () => fs.truncateSync(entry(), 500),
    () => fs.writeFileSync(entry(), fs.readFileSync(entry()).with(-60, 77)),
  ];
  let data = await loaded(folder);
  for (const change of changes) {
    change();
    data = await loaded(folder);
    expect([isReused(data), entries().length]).toEqual([false, 1]);
  }
  const reds = everything(data).map(({ pixels }) => pixels[0]);
  expect([reds.filter((red) => red >= 50).sort(), data.warnings]).toEqual([[50, 51, 52], []]);
});

test('what was cached without labels is still refused where labels are needed', async () => {
  const path = saved(
    'a.csv',
    range(12)
      .map(() => bytes(16))
      .join('\n'),
  );
  await loadDataset(path, { unlabelled: true });
  expect(await refusal(path)).toMatch(/have no labels/);
});

test('a killed decoding is never reused, and its remains are cleared by any later one', async () => {
  const folder = folderOf({ a: 30, b: 30 });
  await loading(folder, "if (event.done) process.kill(process.pid, 'SIGKILL');").ended;
  expect(entries().filter((name) => name.endsWith('.partial'))).toHaveLength(1);
  await loadDataset(stripesFolder());
  expect(entries()).toEqual([expect.stringMatching(/\.pixels$/)]);
  const data = await loaded(folder);
  expect([isReused(data), everything(data).length]).toEqual([false, 60]);
});

test('an abort leaves nothing behind', async () => {
  const onProgress = ({ done }) => {
    if (done) throw new Error('stopped');
  };
  await expect(loadDataset(folderOf({ a: 30, b: 30 }), { onProgress })).rejects.toThrow('stopped');
  expect(entries()).toEqual([]);
});

test('a second process waits for the first, and uses its work', async () => {
  const folder = folderOf({ a: 30, b: 30 });
  const first = loading(folder, "if (event.done === 32) process.kill(process.pid, 'SIGSTOP');");
  try {
    await vi.waitUntil(() => first.output().includes('Reading images'), { timeout: 100_000 });
    const notes = [];
    const onProgress = ({ stage, message }) => {
      if (stage?.startsWith('Waiting')) first.child.kill('SIGCONT');
      notes.push(message ?? '');
    };
    const { digest } = await loadDataset(folder, { onProgress });
    expect([isReused({ notes }), await first.ended]).toEqual([true, expect.stringContaining(digest)]);
    expect(entries()).toHaveLength(1);
  } finally {
    first.child.kill('SIGKILL');
  }
});

test('a write that fails half way leaves nothing, and the images are held in memory', async () => {
  const folder = stripesFolder();
  const output = await loading(folder, '', 'ulimit -f 4;').ended;
  expect([output, entries()]).toEqual([expect.stringMatching(/cannot be cached .* held in memory/), []]);
  expect(output).toContain((await loadDataset(folder)).digest);
});

test('a cache folder that cannot be made costs only a warning', async () => {
  vi.stubEnv('TRIMTAB_CACHE_DIR', saved('file', ''));
  const data = await loaded(stripesFolder());
  expect([everything(data).length, data.warnings]).toEqual([220, [expect.stringMatching(/held in memory/)]]);
});

test('what fits neither the disk nor memory is refused early', async () => {
  freeBytes(1e9);
  const large = saved('large.jpg', await plain([255, 0, 0]).resize(1200).jpeg().toBuffer());
  const folder = folderOf({});
  for (const index of range(1000)) fs.symlinkSync(large, join(folder, `${index}.jpg`));
  let done = 0;
  const message = await refusal(folder, {
    unlabelled: true,
    onProgress: (event) => (done = event.done ?? done),
  });
  expect(message).toMatch(/at least 4.32 GB .* only 1 GB free. Set TRIMTAB_CACHE_DIR/);
  expect([done < 100, entries()]).toEqual([true, []]);
});

test('the least recently used entries go, over the allowance or for room, and stay readable', async () => {
  const [a, b, c, d] = range(4).map((seed) => stripesFolder({ seed }));
  vi.stubEnv('TRIMTAB_DATA_CACHE_GB', '0.00003');
  put(cache, 'mine.txt', 'kept');
  await loadDataset(a);
  const evicted = await loadDataset(b);
  const before = everything(evicted);
  await loadDataset(a);
  await loadDataset(c);
  expect(entries()).toHaveLength(3);
  expect([isReused(await loaded(a)), isReused(await loaded(c))]).toEqual([true, true]);
  expect(everything(evicted)).toEqual(before);

  vi.stubEnv('TRIMTAB_DATA_CACHE_GB', '');
  freeBytes(250e6);
  await loadDataset(d);
  expect([entries().length, isReused(await loaded(c))]).toEqual([3, true]);

  for (const name of entries()) fs.utimesSync(join(cache, name), 0, 0);
  await loadDataset(c);
  expect(entries()).toEqual([expect.stringMatching(/\.pixels$/), 'mine.txt']);
});

test.each([
  [
    'promises more than can be in it',
    [4e6, 28, 28],
    100,
    /claims to unpack from \d+ bytes to 3.14 GB, which cannot/,
  ],
  ['holds more than it promises', [160, 8, 8], 5e7, /promises 10240 values .* holds more/],
  ['unpacks a thousandfold to gigabytes', [4e6, 20, 20], 0, /limit is 500 times/],
  ['has too many images', [6e6, 1, 1], 6e6, /limit of 5 million images/],
  ['has too large images', [1, 9000, 9000], 81e6, /limit of 64 million values/],
])('a gzip file that %s is refused', async (_, shape, length, message) => {
  const folder = stripesFolder();
  const zeros = Array(length ? 0 : 1600).fill(gzipSync(Buffer.alloc(1e6)));
  const packed = gzipSync(encodeIdx({ shape, values: Buffer.alloc(length) }), { level: 1 });
  put(folder, 'train-images-idx3-ubyte', Buffer.concat([packed, ...zeros]));
  expect([await refusal(folder), entries()]).toEqual([expect.stringMatching(message), []]);
});
