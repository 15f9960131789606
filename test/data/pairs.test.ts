import { execFileSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { orderedBatches, shuffledBatches } from '../../src/data/batches.js';
import { dataFor, problemOfData } from '../../src/options/problem.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { array, npzFile } from '../helpers/arrays.js';
import { all, counts, everything, folderOf, loaded, refusal } from '../helpers/data.js';
import { scratch, stripesFolder } from '../helpers/files.js';
import { need } from '../helpers/tools.js';

const N = 20;
const floats = (...sizes) => array([N, ...sizes], (row, at) => 100 * Math.sin(7 * row + at) + 0.25);
const bytes = (...sizes) => array([N, ...sizes], (row, at) => (37 * row + 11 * at) % 256, Uint8Array);
const classes = (...sizes) => array([N, ...sizes], (row, at) => (row + at) % 3, Int32Array);
const oneHot = array([N, 3], (row, at) => Number(row % 3 === at));

test.each([
  ['a value', bytes(6, 6), floats(), {}, 'regression', [1, 6, 6], 1],
  ['values', floats(6, 8, 3), floats(2), {}, 'regression', [3, 6, 8], 2],
  ['as many values as channels', floats(3, 32), floats(3), {}, 'regression', [3, 32], 3],
  ['resized images', bytes(8, 8), floats(1), { input: '3x4x4' }, 'regression', [3, 4, 4], 1],
  ['whole values', bytes(6, 6), classes(), { task: 'regression' }, 'regression', [1, 6, 6], 1],
  ['as many values as positions', floats(8), floats(8), { task: 'regression' }, 'regression', [1, 8], 8],
  ['flat signals', floats(36), classes(), {}, 'classification', [1, 36], 3],
  ['signals of many channels', floats(9, 40), oneHot, {}, 'classification', [9, 40], 3],
  ['signals with channels last', floats(40, 9), classes(), {}, 'classification', [9, 40], 3],
  ['stated signals', bytes(8, 8), classes(), { input: '8x8' }, 'classification', [8, 8], 3],
  ['fields', floats(6, 8, 8), classes(), { task: 'classification' }, 'classification', [6, 8, 8], 3],
  ['a map of values', floats(6, 8), floats(6, 8), {}, 'dense', [1, 6, 8], 1],
  ['a map of classes', bytes(6, 8, 3), classes(6, 8), {}, 'dense', [3, 6, 8], 3],
  ['a map of bytes', bytes(6, 8), bytes(6, 8), { task: 'regression' }, 'dense', [1, 6, 8], 1],
  ['a map of many classes', bytes(6, 8), bytes(6, 8), { classes: 256 }, 'dense', [1, 6, 8], 256],
  ['values along signals', floats(32, 5), floats(32, 2), {}, 'dense', [5, 32], 2],
  ['classes along signals', floats(2, 32), classes(32), {}, 'dense', [2, 32], 3],
  ['pixels, as before', bytes(2, 32), classes(), {}, undefined, [1, 2, 32], 3],
])('%s', async (_, x, y, options, task, input, outputs) => {
  const data = await dataFor({ data: npzFile({ x, y }), ...options });
  expect(data.form?.task).toBe(task);
  expect(problemOfData(data, options)).toMatchObject({ input, classes: outputs, dense: task === 'dense' });
  expect(sum(counts(data))).toBe(N);
});

const WRITE = `
import numpy as np, os, sys
os.chdir(sys.argv[1])
x = (np.arange(20 * 5 * 32).reshape(20, 5, 32) - 99) * 1e-7
y = x[:, :2] * 1e13 + 0.5
np.savez('first', x=x, y=y)
np.savez_compressed('last', inputs=x.transpose(0, 2, 1).astype('>f8'), targets=np.asfortranarray(y.transpose(0, 2, 1)))
np.savez('unnamed', x, y)
np.savez('outputs', inputs=x, outputs=y)
os.mkdir('loose')
np.save('loose/x', x)
np.save('loose/y', y)
`;

test("NumPy's files give the same floats in every layout, also from the cache", async ({ skip }) => {
  const folder = scratch('arrays');
  mkdirSync(folder);
  execFileSync(need('NumPy', skip), ['-c', WRITE, folder]);
  const x = (row, channel, at) => (row * 160 + channel * 32 + at - 99) * 1e-7;
  const expected = range(N).map((row) => ({
    pixels: Float32Array.from(range(160), (at) => x(row, at % 5, Math.floor(at / 5))),
    map: Float32Array.from(range(64), (at) => x(row, at % 2, at >> 1) * 1e13 + 0.5),
    label: 0,
  }));
  const digests = new Set();
  vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '0');
  for (const name of [
    'first.npz',
    'first.npz',
    'last.npz',
    'unnamed.npz',
    'outputs.npz',
    'loose',
    'loose/x.npy',
  ]) {
    const data = await loaded(`${folder}/${name}`);
    expect(
      everything(data).sort((a, b) => a.pixels[0] - b.pixels[0]),
      name,
    ).toEqual(expected);
    digests.add(data.digest);
  }
  expect((await loaded(`${folder}/first.npz`)).notes.join()).toMatch(/reused/);
  vi.unstubAllEnvs();
  expect(digests.size).toBe(1);
});

const withValue = ({ shape, values }, at, value) => ({ shape, values: values.with(at, value) });

test('the digest follows the targets, and the scales come from the training split alone', async () => {
  const arrays = { x_train: floats(8), y_train: floats(), x_test: floats(8), y_test: floats() };
  const data = await loaded(npzFile(arrays));
  const other = await loaded(npzFile({ ...arrays, y_test: withValue(floats(), 3, 1e6) }));
  expect(other.digest).not.toBe(data.digest);
  expect(other.form).toEqual(data.form);
  expect(data.form.values.mean[0]).toBeCloseTo(mean(all(data.train).map(({ target }) => target[0])), 9);
});

test('masks of 0 and 255 are two classes, and masks of floats get a warning', async () => {
  const mask = (Type, on) => array([N, 6, 6], (_, at) => (at < 9 ? on : 0), Type);
  const data = await loaded(npzFile({ images: bytes(6, 6), masks: mask(Uint8Array, 255) }));
  expect([data.classNames, data.form.commonest, sum([...data.test.read(0).map])]).toEqual([
    ['0', '255'],
    0,
    9,
  ]);
  const { warnings } = await loaded(npzFile({ x: bytes(6, 6), y: mask(Float32Array, 1) }));
  expect(warnings.join()).toMatch(/learned as values/);
});

test('targets under other names are found, also where images alone would do', async () => {
  const maps = await loaded(npzFile({ images: bytes(6, 6), masks: classes(6, 6) }), {
    usualTask: 'inpainting',
  });
  expect(maps.form.task).toBe('dense');
  expect((await loaded(npzFile({ x: bytes(6, 6), outputs: classes() }))).classes).toBe(3);
});

const split = (x_test, y_test, y_train = floats()) => ({ x_train: bytes(6, 6), y_train, x_test, y_test });

test.each([
  [/NaN at index 2 of .*\[x\]/, { x: withValue(floats(2, 16), 70, NaN), y: classes() }],
  [/NaN at index 7 of .*\[y\]/, { x: floats(8), y: withValue(floats(), 7, NaN) }],
  [/-Infinity at index 1 of .*\[y\]/, { x: floats(6, 6), y: withValue(floats(6, 6), 40, -Infinity) }],
  [/too large for float32/, { x: array([N, 8], () => 1e60, Float64Array), y: floats() }],
  [/has 20 inputs, but .* has 19 targets/, { x: floats(8), y: array([19], (row) => row / 3) }],
  [/are 5x6, which is not a target for each position/, { x: bytes(6, 6), y: floats(5, 6) }],
  [/single values, which is not a target for each/, { x: bytes(6, 6), y: floats() }, { task: 'dense' }],
  [/--input 1x8x12 or --input 8x12 or --input 12x8/, { x: floats(8, 12), y: floats() }],
  [/cannot feed an input of 3x16/, { x: floats(2, 16), y: floats() }, { signal: [3, 16] }],
  [/not resized/, { x: bytes(6, 6), y: classes(6, 6) }, { shape: [1, 4, 4] }],
  [/one or two axes of positions/, { x: floats(2, 3, 4, 5), y: floats() }],
  [/are 6x6, but those of .* are 5x5/, split(bytes(5, 5), floats())],
  [/are 1, but those of .* are 2/, split(bytes(6, 6), floats(2))],
  [/Save both in one type/, split(floats(6, 6), floats())],
  [/target 7, which is none of the 3/, split(bytes(6, 6), withValue(classes(6, 6), 5, 7), classes(6, 6))],
  [/target -1 at index 0 .* is no class/, { x: bytes(6, 6), y: withValue(classes(6, 6), 5, -1) }],
  [/over 64 different numbers.*--task regression.*--classes/, { x: bytes(6, 6), y: bytes(6, 6) }],
  [/not one-hot.*--task regression/, { x: bytes(6, 6), y: classes(2) }],
  [/--task classification takes the values as they are/, { x: floats(6, 6), y: classes() }],
  [/nothing to learn/, { x: floats(8), y: array([N], () => 0.5) }],
  [/have no labels/, { x: floats(8) }, { task: 'regression' }],
  [/Inpainting is for images/, { x: floats(2, 16) }, { task: 'inpainting', signal: [2, 16] }],
])('arrays are refused with %s', async (message, arrays, options = {}) => {
  expect(await refusal(npzFile(arrays), options)).toMatch(message);
});

test('only arrays hold targets, and only inpainting has a mask', async () => {
  expect(await refusal(stripesFolder(), { task: 'dense' })).toMatch(/needs .npy or .npz arrays/);
  await expect(dataFor({ task: 'dense', mask: 'half' })).rejects.toThrow(/--mask is for inpainting/);
});

test('dense targets move with their inputs', async () => {
  const x = floats(2, 32, 32);
  const y = array([N, 32, 32], (row, at) => x.values[row * 2048 + 1024 + at]);
  const { train } = await loaded(npzFile({ x, y }));
  const [moved, still] = ['shift-flip', 'none'].map(
    (augment) => shuffledBatches(train, { batchSize: 16, augment }, new Random(1)).next().value,
  );
  expect(moved.targets).toEqual(moved.inputs[0].values.filter((_, at) => at % 2 === 1));
  expect(moved.targets).not.toEqual(still.targets);
});

const grey = array([40, 8, 12], (row, at) => 1 + ((row + at) % 255), Uint8Array);
const holesOf = ({ inputs: [{ values: pixels }] }) =>
  range(pixels.length / 96).map((row) =>
    Array.from(pixels.subarray(96 * row, 96 * (row + 1)), (v) => +(v === 0)).join(''),
  );
const hole = (isHidden) =>
  range(96)
    .map((at) => +isHidden(Math.floor(at / 12), at % 12))
    .join('');

async function inpainting(mask) {
  const { train } = await loaded(npzFile({ x: grey }), { task: 'inpainting', mask });
  const drawn = (seed, skipped) =>
    shuffledBatches(train, { batchSize: 16, augment: 'shift' }, new Random(seed), skipped);
  return { drawn, fixed: (size) => [...orderedBatches(train, size)] };
}

test('the centre mask hides a square, and the half mask any of the four halves', async () => {
  const seen = async (mask) => new Set((await inpainting(mask)).fixed(32).flatMap(holesOf));
  expect(await seen('centre')).toEqual(new Set([hole((y, x) => y >= 2 && y < 6 && x >= 4 && x < 8)]));
  expect(await seen('half')).toEqual(
    new Set([(y) => y < 4, (y) => y >= 4, (_, x) => x < 6, (_, x) => x >= 6].map(hole)),
  );
});

test('the pixel mask hides 80%: the same in every evaluation, and others in every step', async () => {
  const { drawn, fixed } = await inpainting('pixel');
  const [batch] = fixed(32);
  expect(new Set(holesOf(batch).map((each) => each.replaceAll('0', '').length))).toEqual(new Set([77]));
  expect(
    batch.inputs[0].values.every(
      (value, at) => batch.targets[at] > 0 && [0, batch.targets[at]].includes(value),
    ),
  ).toBe(true);
  expect((await inpainting('pixel')).fixed(5).flatMap(holesOf)).toEqual(holesOf(batch));
  const [first, second, third] = drawn(1);
  expect(new Set([batch, first, second, third, drawn(2).next().value].flatMap(holesOf)).size).toBe(96);
  expect(drawn(1, 2).next().value).toEqual(third);
});

test('any images can be inpainted, whatever labels they have', async () => {
  for (const path of [
    folderOf({ '.': 12 }),
    stripesFolder(),
    ...[floats(), classes(4)].map((y) => npzFile({ x: bytes(6, 6), y })),
  ]) {
    const data = await loaded(path, { task: 'inpainting' });
    expect([data.form.mask, data.form.outputs, data.classes]).toEqual(['centre', data.train.shape[0], 0]);
  }
  const usual = async (y) =>
    (await loaded(npzFile({ x: bytes(6, 6), y }), { usualTask: 'inpainting' })).form.task;
  expect([await usual(classes()), await usual(floats(6, 6))]).toEqual(['inpainting', 'dense']);
});
