/** Derives data for other tasks from the bundled sample of Fashion-MNIST. `--help` tells how. */
import { mkdirSync, readFileSync, realpathSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import process from 'node:process';
import { fileURLToPath, URL } from 'node:url';
import { Buffer } from 'node:buffer';
import { parseArgs } from 'node:util';
import { crc32, gunzipSync } from 'node:zlib';

const SAMPLE = new URL('../data/fashion-mnist-sample/', import.meta.url);
const USUAL_FOLDER = fileURLToPath(new URL('data', import.meta.url));
const SIDE = 28;
const COUNTS = { train: 8000, t10k: 2000 };
/** By class of the sample: tops, trousers and dresses, shoes, bags. */
const GROUPS = [0, 1, 0, 1, 0, 2, 0, 2, 3, 2];
const DARKEST_INK = 32;

const range = (count) => Array.from({ length: count }, (_, index) => index);

/** Each new pixel is the mean of the area that it covers. */
function shrunk(image, size) {
  if (size === SIDE) return image;
  const step = SIDE / size;
  const shares = range(size).map((to) =>
    range(SIDE)
      .map((from) => [from, (Math.min(from + 1, (to + 1) * step) - Math.max(from, to * step)) / step])
      .filter(([, share]) => share > 0),
  );
  return Uint8Array.from(range(size * size), (at) => {
    let total = 0;
    for (const [y, down] of shares[Math.floor(at / size)])
      for (const [x, across] of shares[at % size]) total += down * across * image[y * SIDE + x];
    return Math.round(total);
  });
}

function sampleOf(split, count, size) {
  const [pixels, labels] = ['images-idx3', 'labels-idx1'].map((kind) =>
    gunzipSync(readFileSync(new URL(`${split}-${kind}-ubyte.gz`, SAMPLE))),
  );
  return range(count).map((index) => ({
    image: shrunk(pixels.subarray(16 + index * SIDE ** 2, 16 + (index + 1) * SIDE ** 2), size),
    label: labels[8 + index],
  }));
}

/** The same at every call: a Fisher-Yates shuffle by the minimal standard generator. */
export function permutationOf(size) {
  const order = range(size);
  for (let last = size - 1, state = 12345; last > 0; last--) {
    state = (state * 48271) % 2147483647;
    const other = state % (last + 1);
    [order[last], order[other]] = [order[other], order[last]];
  }
  return order;
}

/** Calls `find` with each pixel, and those above, below, left and right of it. Beyond the edge they are black. */
function byNeighbours(image, size, find) {
  const pixel = (y, x) => (Math.min(y, x) >= 0 && Math.max(y, x) < size ? image[y * size + x] : 0);
  return range(size * size).map((at) => {
    const [y, x] = [Math.floor(at / size), at % size];
    return find(pixel(y, x), [pixel(y - 1, x), pixel(y + 1, x), pixel(y, x - 1), pixel(y, x + 1)]);
  });
}

const pictures = (size) => ({ type: Uint8Array, shape: [size, size], of: ({ image }) => image });
const classes = { type: Uint8Array, shape: [], of: ({ label }) => [label] };

/** By name: what it is, and for a size, how each image of the sample becomes an input and a target. */
const DERIVATIONS = {
  images: { about: 'the images as they are, and their classes', x: pictures, y: () => classes },
  permuted: {
    about: 'classes of images whose rows and columns are in one fixed, shuffled order',
    x(size) {
      const order = permutationOf(size);
      const sources = order.flatMap((y) => order.map((x) => y * size + x));
      return { ...pictures(size), of: ({ image }) => sources.map((at) => image[at]) };
    },
    y: () => classes,
  },
  sequence: {
    about: 'classes of 1-D signals in -1..1, each of which is an image read row by row',
    x: (size) => ({
      type: Float32Array,
      shape: [1, size * size],
      of: ({ image }) => Array.from(image, (pixel) => pixel / 127.5 - 1),
    }),
    y: () => classes,
  },
  groups: {
    about: 'four coarse classes: tops, trousers and dresses, shoes, bags',
    x: pictures,
    y: () => ({ ...classes, of: ({ label }) => [GROUPS[label]] }),
  },
  ink: {
    about: 'regression of the mean pixel, in 0..255',
    x: pictures,
    y: () => ({
      type: Float32Array,
      shape: [],
      of: ({ image }) => [image.reduce((total, pixel) => total + pixel, 0) / image.length],
    }),
  },
  outline: {
    about: 'a class for each pixel: 0 background, 1 outline, 2 inside',
    x: pictures,
    y: (size) => ({
      ...pictures(size),
      of: ({ image }) =>
        byNeighbours(image, size, (own, others) =>
          own < DARKEST_INK ? 0 : Math.min(...others) < DARKEST_INK ? 1 : 2,
        ),
    }),
  },
  edges: {
    about: 'a value for each pixel: the length of the gradient',
    x: pictures,
    y: (size) => ({
      type: Float32Array,
      shape: [size, size],
      of: ({ image }) =>
        byNeighbours(image, size, (_, [up, down, left, right]) => Math.hypot(down - up, right - left) / 2),
    }),
  },
};

export const NAMES = Object.keys(DERIVATIONS);

function checkWhole(name, value, least, most) {
  if (!Number.isInteger(value) || value < least || value > most)
    throw new RangeError(`${name} must be a whole number from ${least} to ${most}.`);
}

/** The arrays `x_train`, `y_train`, `x_test` and `y_test`, from the first images of each split. */
export function derive(name, { size = SIDE, count = COUNTS.train, testCount = Math.ceil(count / 4) } = {}) {
  if (!NAMES.includes(name))
    throw new RangeError(`Unknown data "${name}". Choose from: ${NAMES.join(', ')}.`);
  checkWhole('--size', size, 5, SIDE);
  checkWhole('--count', count, 1, COUNTS.train);
  checkWhole('--test-count', testCount, 1, COUNTS.t10k);
  const splits = { train: sampleOf('train', count, size), test: sampleOf('t10k', testCount, size) };
  const arrays = {};
  for (const [split, examples] of Object.entries(splits)) {
    for (const role of ['x', 'y']) {
      const { type, shape, of } = DERIVATIONS[name][role](size);
      const length = shape.reduce((total, each) => total * each, 1);
      const values = new type(examples.length * length);
      examples.forEach((example, index) => values.set(of(example), index * length));
      arrays[`${role}_${split}`] = { shape: [examples.length, ...shape], values };
    }
  }
  return arrays;
}

const TYPES = { Uint8Array: '|u1', Int32Array: '<i4', Float32Array: '<f4', Float64Array: '<f8' };

function npy({ shape, values, type = TYPES[values[Symbol.toStringTag]] }) {
  const fields = `{'descr': '${type}', 'fortran_order': False, 'shape': (${shape.join(', ')},), }`;
  const header = `${fields.padEnd(117)}\n`;
  return Buffer.concat([
    Buffer.from(`\x93NUMPY\x01\x00${String.fromCharCode(header.length)}\x00${header}`, 'latin1'),
    Buffer.from(values.buffer, values.byteOffset, values.byteLength),
  ]);
}

/** Little-endian numbers, each given as its bytes and its value. */
function record(...fields) {
  return Buffer.from(fields.flatMap(([bytes, value]) => range(bytes).map((at) => (value / 256 ** at) & 255)));
}

/** The bytes of an .npz file, which is a zip archive of .npy files. */
export function npz(arrays) {
  const [members, index] = [[], []];
  let offset = 0;
  for (const [key, array] of Object.entries(arrays)) {
    const [name, body] = [Buffer.from(`${key}.npy`), npy(array)];
    // Version 2.0, no flags, stored as it is, on the first day of 1980.
    const stamp = record([2, 20], [4, 0], [2, 0], [2, 33], [4, crc32(body)]);
    const sizes = record([4, body.length], [4, body.length], [2, name.length], [2, 0]);
    const member = Buffer.concat([record([4, 0x04034b50]), stamp, sizes, name, body]);
    index.push(record([4, 0x02014b50], [2, 20]), stamp, sizes, record([10, 0], [4, offset]), name);
    members.push(member);
    offset += member.length;
  }
  const [listing, count] = [Buffer.concat(index), members.length];
  const end = record(
    [4, 0x06054b50],
    [4, 0],
    [2, count],
    [2, count],
    [4, listing.length],
    [4, offset],
    [2, 0],
  );
  return Buffer.concat([...members, listing, end]);
}

/** Writes `folder`/`name`.npz, and returns its path. */
export function writeDerived(name, folder, options) {
  const [path, content] = [join(folder, `${name}.npz`), npz(derive(name, options))];
  mkdirSync(folder, { recursive: true });
  writeFileSync(`${path}.${process.pid}`, content);
  renameSync(`${path}.${process.pid}`, path);
  return path;
}

const USAGE = `Usage: node derive-data.mjs [NAME...] [--out DIR] [--size PIXELS] [--count N] [--test-count N]

Writes NAME.npz for each of these, or for all:
${NAMES.map((name) => `  ${name.padEnd(10)}${DERIVATIONS[name].about}`).join('\n')}

  --out         Folder to write to [default: ${USUAL_FOLDER}]
  --size        Side of the images [default: ${SIDE}]
  --count       Training images [default: ${COUNTS.train}]
  --test-count  Test images [default: a quarter of --count]`;

function main() {
  const text = { type: 'string' };
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { out: text, size: text, count: text, 'test-count': text, help: { type: 'boolean' } },
  });
  if (values.help) return process.stdout.write(`${USAGE}\n`);
  const [size, count, testCount] = [values.size, values.count, values['test-count']].map(
    (value) => value && Number(value),
  );
  for (const name of positionals.length > 0 ? positionals : NAMES)
    process.stdout.write(`${writeDerived(name, values.out ?? USUAL_FOLDER, { size, count, testCount })}\n`);
}

function isProgram() {
  try {
    return realpathSync(process.argv[1]) === fileURLToPath(import.meta.url);
  } catch {
    return false;
  }
}

if (isProgram()) {
  try {
    main();
  } catch (error) {
    process.stderr.write(`${error.message}${error.syscall ? '\nName another folder with --out.' : ''}\n`);
    process.exitCode = 2;
  }
}
