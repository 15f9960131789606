import { readFileSync } from 'node:fs';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { writeDerived } from '../../examples/derive-data.mjs';
import { prune, search, train } from '../../src/index.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { array, npzFile } from '../helpers/arrays.js';
import { hastyProfile, scratch } from '../helpers/files.js';
import { abortAfterSteps, observed, spaceFile } from '../helpers/small-space.js';

const derived = (name) => writeDerived(name, scratch('data'), { size: 8, count: 240 });
const [COUNT, LENGTH, CHANNELS] = [240, 24, 6];
/** Kelvins, microvolts and the like, side by side. */
const [UNITS, ZEROS] = [
  [1e-6, 2, 1e5, 1, 1, 1],
  [0, 300, 0, 0, 0, 0],
];

/** `wave(row, channel, at)` lies near −1..1, about a level for each row and channel. */
function signals(split) {
  const random = new Random(split);
  const [levels, phases] = [random.floats(COUNT * CHANNELS, -1, 1), random.floats(COUNT * CHANNELS, 0, 7)];
  const level = (row, channel) => levels[row * CHANNELS + channel];
  const wave = (row, channel, at) =>
    level(row, channel) + Math.sin(at / 2 + phases[row * CHANNELS + channel]) / 2;
  const x = array([COUNT, CHANNELS, LENGTH], (row, at) => {
    const channel = Math.floor(at / LENGTH);
    return wave(row, channel, at % LENGTH) * UNITS[channel] + ZEROS[channel];
  });
  return { x, level, wave };
}

function pairs(targetsOf) {
  const [first, second] = ['train', 'test'].map(signals);
  const arrays = { x_train: first.x, y_train: targetsOf(first), x_test: second.x, y_test: targetsOf(second) };
  return { arrays, data: npzFile(arrays) };
}

const VALUES = pairs(({ level }) =>
  array([COUNT, 2], (row, at) => [1e-5 * level(row, 0), 4e6 + 1e6 * level(row, 1)][at]),
);
const CURVES = pairs(({ wave }) =>
  array([COUNT, LENGTH], (row, at) => 1e-4 * (wave(row, 0, at) + wave(row, 2, at))),
);
const STATES = pairs(({ wave }) => array([COUNT, LENGTH], (row, at) => +(wave(row, 1, at) > 0), Uint8Array));
const KINDS = pairs(({ level }) => array([COUNT], (row) => +(level(row, 0) > 0), Uint8Array));

const profile = hastyProfile();
const COMMON = { profile, batchSize: 16, backend: 'builtin', threads: 1 };
const QUICK = {
  ...COMMON,
  space: spaceFile({
    candidates: [{ type: 'mbconv', kernel: [3, 5], expansion: 2 }, 'skip'],
    stages: [{ channels: 8, blocks: 1 }],
  }),
  budget: '1Mmacs',
  verify: false,
  searchEpochs: 1,
  epochs: 4,
};
const run = (options) => observed(search, { ...QUICK, ...options });
const values = await run({ data: VALUES.data });

/** The model's file, fed the array as it was saved. */
async function outputsOf({ files }, { shape, values }) {
  const session = await ort.InferenceSession.create(files.model, { intraOpNumThreads: 1 });
  const outputs = await session.run({ [session.inputNames[0]]: new ort.Tensor('float32', values, shape) });
  await session.release();
  return Object.values(outputs)[0].data;
}

/** The mean R² of interleaved columns. */
function explained(outputs, { values }, columns) {
  return mean(
    range(columns).map((column) => {
      const places = range(values.length).filter((at) => at % columns === column);
      const centre = mean(places.map((at) => values[at]));
      const error = (guess) => mean(places.map((at) => (guess(at) - values[at]) ** 2));
      return 1 - error((at) => outputs[at]) / error(() => centre);
    }),
  );
}

test("values of any scale are learned from signals of any scale, and the model's file works in their units", async () => {
  const curves = await run({ data: CURVES.data });
  for (const [result, { arrays }, columns] of [
    [values, VALUES, 2],
    [curves, CURVES, 1],
  ]) {
    const { test, baseline, testAccuracy } = result.metrics;
    expect(test.r2).toBeGreaterThan(0.8);
    expect([Math.abs(baseline.r2) < 0.05, testAccuracy]).toEqual([true, null]);
    expect(explained(await outputsOf(result, arrays.x_test), arrays.y_test, columns)).toBeCloseTo(test.r2, 4);
    expect(result.outputDifference).toBeLessThan(1e-4);
  }
  expect(values.data).toMatchObject({
    shape: [6, 24],
    classes: 0,
    task: 'regression',
    outputs: 2,
    inputs: 'values',
  });
});

test('signals are classified', async () => {
  const result = await run({ data: KINDS.data });
  const logits = await outputsOf(result, KINDS.arrays.x_test);
  const right = KINDS.arrays.y_test.values.filter(
    (label, row) => +(logits[2 * row + 1] > logits[2 * row]) === label,
  );
  expect(result.metrics.testAccuracy).toBeGreaterThan(0.85);
  expect(right.length / COUNT).toBeCloseTo(result.metrics.testAccuracy, 2);
});

test.each([
  ['a value for an image', { data: derived('ink') }, 'r2', 0.7],
  ['a value for each pixel', { data: derived('edges') }, 'r2', 0.3],
  ['a class for each pixel', { data: derived('outline') }, 'meanIou', 0.4],
  [
    'a class for each step of a signal',
    { data: STATES.data, strategy: 'proxyless-reinforce' },
    'meanIou',
    0.5,
  ],
  ['a value, by rewards', { data: VALUES.data, strategy: 'proxyless-reinforce' }, 'r2', 0.7],
  ['the centre', { data: derived('images'), task: 'inpainting' }, 'psnr', 3],
  ['single pixels', { data: derived('images'), mask: 'pixel' }, 'ssim', 0.2],
  ['a half', { data: derived('images'), mask: 'half' }, 'psnr', 0.5],
])('%s: a search beats the baseline, and its export matches', async (_, options, score, lead) => {
  const { metrics, outputDifference } = await run(options);
  expect(metrics.test[score]).toBeGreaterThan(metrics.baseline[score] + lead);
  expect(outputDifference).toBeLessThan(1e-4);
});

test('an inpainting that is aborted ends as an unbroken one does, and its masks ignore the seed', async () => {
  const options = { ...QUICK, data: derived('images'), mask: 'pixel', epochs: 1 };
  const [whole, other, out] = [
    await run(options),
    await run({ ...options, seed: 5, epochs: 0 }),
    scratch('run'),
  ];
  await expect(search({ ...options, out }, abortAfterSteps(18))).rejects.toThrow('enough');
  await expect(search({ out, resume: true, mask: 'half' })).rejects.toThrow(/mask was "pixel"/);
  const resumed = await search({ out, resume: true });
  expect(readFileSync(resumed.files.model).equals(readFileSync(whole.files.model))).toBe(true);
  expect(other.metrics.baseline).toEqual(whole.metrics.baseline);
});

test('train fits an architecture to other targets, resumes, and refuses what it cannot fit', async () => {
  const options = { ...COMMON, architecture: values.files.architecture, data: KINDS.data };
  const out = scratch('run');
  await expect(train({ ...options, epochs: 4, out }, abortAfterSteps(3))).rejects.toThrow('enough');
  expect((await train({ out, resume: true })).metrics.testAccuracy).toBeGreaterThan(0.85);
  await expect(observed(train, { ...options, data: CURVES.data })).rejects.toThrow(
    /signals of 6x24 and 1x24 outputs/,
  );
});

test('an exported model is fine-tuned from where it was, and gains no ops', async () => {
  const options = { ...COMMON, architecture: values.files.model, data: VALUES.data };
  const [same, tuned] = [
    await observed(train, { ...options, epochs: 0 }),
    await observed(train, { ...options, epochs: 1 }),
  ];
  expect(same.metrics.test.r2).toBeCloseTo(values.metrics.test.r2, 4);
  expect(tuned.metrics.test.r2).toBeGreaterThan(values.metrics.test.r2 - 0.02);
  expect(readFileSync(tuned.files.model).includes('Mul')).toBe(false);
});

test('a pruning scores the original and the result', async () => {
  const { metrics, original, macs } = await observed(prune, {
    ...COMMON,
    model: values.files.model,
    data: VALUES.data,
    budget: `${Math.round(0.8 * values.macs)}macs`,
    verify: false,
    searchEpochs: 1,
    epochs: 4,
  });
  expect(original.test.r2).toBeCloseTo(values.metrics.test.r2, 4);
  expect(macs).toBeLessThan(values.macs);
  expect(metrics.test.r2).toBeGreaterThan(0.7);
});

test('int8 keeps channels of unlike scales, and is scored as it is', async () => {
  const result = await run({
    data: VALUES.data,
    profile: hastyProfile('cpu', { precision: 'int8' }),
    allowSlower: true,
  });
  const { x_test, y_test } = VALUES.arrays;
  expect(result.int8.floatTest).toEqual(values.metrics.test);
  expect(explained(await outputsOf(result, x_test), y_test, 2)).toBeCloseTo(result.metrics.test.r2, 3);
  expect(result.metrics.test.r2).toBeGreaterThan(values.metrics.test.r2 - 0.02);
});

test('a model of signals that could be pixels is given their values again', async () => {
  const { x_train, y_train: y } = KINDS.arrays;
  const x = array([COUNT, 1, LENGTH], (row, at) => 50 + 3e7 * x_train.values[row * CHANNELS * LENGTH + at]);
  const data = npzFile({ x, y });
  const first = await run({ data, input: `1x${LENGTH}`, epochs: 1 });
  const again = await observed(train, { ...COMMON, architecture: first.files.model, data, epochs: 0 });
  expect([again.data.inputs, again.metrics]).toEqual(['values', first.metrics]);
});
