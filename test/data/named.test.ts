import { dirname } from 'node:path';
import { expect, test, vi } from 'vitest';
import { npz } from '../../examples/derive-data.mjs';
import { orderedBatches, shuffledBatches } from '../../src/data/batches.js';
import { withCard } from '../../src/graph/card.js';
import { skimOnnxFile } from '../../src/onnx/file.js';
import { onnx } from '../../src/onnx/proto.js';
import { shapesFromData } from '../../src/options/free-sizes.js';
import { preprocessingFor, takenByInputs } from '../../src/options/preprocessing.js';
import { dataFor } from '../../src/options/problem.js';
import { fromHalf, range, toHalf } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { CLASSIFICATION, feedsOf } from '../../src/train/task.js';
import { array, booleans, int64s, npzFile } from '../helpers/arrays.js';
import { counts, folderOf, loaded, put, refusal } from '../helpers/data.js';
import { saved, scratch } from '../helpers/files.js';
import { input, modelBytes, modelFile, node } from '../helpers/onnx-models.js';

const N = 20;
const port = (name, type, ...sizes) => ({ name, type, shape: [1, ...sizes] });
const taken = (inputs, output) => takenByInputs({ name: 'model', inputs }, output && [1, ...output]);
const floats = (...sizes) => array([N, ...sizes], (row, at) => 100 * Math.sin(7 * row + at));
const bytes = (...sizes) => array([N, ...sizes], (row, at) => (37 * row + 11 * at) % 256, Uint8Array);
const ids = (length = 5, count = N) => int64s([count, length], (row, at) => 1000 * row + at);
const mask = (length = 5, count = N) => booleans([count, length], (row, at) => +(at <= row % length));
const labels = (count = N) => int64s([count], (row) => row % 3);
const TEXT = [port('input_ids', 'int64', 5), port('attention_mask', 'bool', 5)];
const text = (count = N) => ({
  input_ids: ids(5, count),
  attention_mask: mask(5, count),
  labels: labels(count),
});

/** The same arrays for training and for the test, which keeps its order. */
function twice(arrays) {
  const named = (split) => Object.entries(arrays).map(([key, each]) => [`${split}_${key}`, each]);
  return npzFile(Object.fromEntries(['train', 'test'].flatMap(named)));
}

function fed(inputs, data, task = CLASSIFICATION) {
  const [batch] = orderedBatches(data.test, N);
  return { batch, feeds: feedsOf({ inputs }, task, batch) };
}

test('arrays of any rank and type reach their inputs as they were saved, also from the cache', async () => {
  const arrays = {
    'onnx::Gemm_0': floats(7),
    age: floats(),
    y: floats(3, 4),
    field: floats(3, 4, 5),
    video: floats(2, 3, 2, 2),
    raw: bytes(4, 4, 3),
    weights: bytes(6),
    ids: ids(),
    mask: mask(),
  };
  const types = { raw: 'uint8', ids: 'int64', mask: 'bool' };
  const inputs = Object.entries(arrays).map(([name, { shape }]) =>
    port(name, types[name], ...shape.slice(1)),
  );
  const path = twice({ ...arrays, labels: labels() });
  vi.stubEnv('TRIMTAB_DATA_MEMORY_MB', '0');
  for (const note of ['are decoded to', 'are reused from']) {
    const data = await loaded(path, taken(inputs.toReversed()));
    expect(data.notes.join()).toContain(note);
    const { batch, feeds } = fed(inputs, data);
    for (const [name, { shape, values }] of Object.entries(arrays))
      expect(feeds[name]).toEqual({ shape, values: Float32Array.from(values, Number) });
    expect([data.classes, [...batch.labels]]).toEqual([3, range(N).map((row) => row % 3)]);
  }
  vi.unstubAllEnvs();
});

test('bytes for a float image are pixels, which alone are preprocessed and augmented', async () => {
  const inputs = [
    port('table', 'float32', 16),
    port('left', 'float32', 3, 16, 16),
    port('right', 'float16', 16, 16, 3),
  ];
  const arrays = { table: bytes(16), left: bytes(16, 16, 3), right: bytes(16, 16, 3), y: labels() };
  const data = await loaded(twice(arrays), taken(inputs));
  const preprocessing = preprocessingFor({ mean: '0.5', std: '0.25', bgr: false }, data.train);
  const { feeds } = fed(inputs, data, { ...CLASSIFICATION, preprocessing });
  const expected = (at) => expect.closeTo((arrays.left.values[at] / 255 - 0.5) / 0.25, 5);
  expect([...feeds.table.values]).toEqual([...arrays.table.values]);
  expect([...feeds.right.values.subarray(0, 768)]).toEqual(range(768).map(expected));
  expect([...feeds.left.values.subarray(0, 768)]).toEqual(
    range(768).map((at) => expected(3 * (at % 256) + (at >> 8))),
  );

  const [moved, still] = ['shift-flip', 'none'].map(
    (augment) => shuffledBatches(data.train, { batchSize: 8, augment }, new Random(1)).next().value.inputs,
  );
  expect(moved[0]).toEqual(still[0]);
  expect(moved[1].values).not.toEqual(still[1].values);
  expect(moved[1].values).toEqual(moved[2].values);
});

test('splits are told by files, folders, prefixes and suffixes, and are otherwise held out', async () => {
  const folder = (files) => {
    const root = scratch('data');
    for (const [name, arrays] of Object.entries(files)) put(root, name, npz(arrays));
    return root;
  };
  const renamed = (arrays, name) =>
    Object.fromEntries(Object.entries(arrays).map(([key, each]) => [name(key), each]));
  const files = folder({ 'train.npz': text(), 'test.npz': text(7) });
  const digests = new Set();
  for (const path of [
    files,
    `${files}/train.npz`,
    folder({ 'train/a.npz': text(), 'test/a.npz': text(7) }),
    npzFile({ ...text(), ...renamed(text(7), (key) => `test_${key}`) }),
    npzFile({ ...renamed(text(), (key) => `${key}_train`), ...renamed(text(7), (key) => `${key}_test`) }),
  ]) {
    const data = await loaded(path, taken(TEXT));
    expect([counts(data), data.warnings]).toEqual([[17, 3, 7], []]);
    digests.add(data.digest);
  }
  expect(digests.size).toBe(1);
  expect(counts(await loaded(npzFile(text()), taken(TEXT)))).toEqual([14, 3, 3]);
});

test('an input may be named like a split or like labels', async () => {
  const inputs = [
    port('test', 'float32', 2),
    port('target', 'float32', 2),
    port('encoder/val_mask', 'float32', 2),
  ];
  const path = npzFile({ test: floats(2), target: floats(2), 'encoder/val_mask': floats(2) });
  const data = await loaded(path, { ...taken(inputs), unlabelled: true });
  expect([counts(data), data.classes]).toEqual([[16, 2, 2], 0]);
});

test("a model's only input takes the array under any usual name", async () => {
  const inputs = [port('dense_input', 'float32', 4)];
  const data = await loaded(twice({ x: floats(4), y: labels() }), taken(inputs));
  expect(fed(inputs, data).feeds.dense_input).toEqual(floats(4));
});

test('one float image is read as for any model, and as it is where it cannot be pixels', async () => {
  const inputs = [port('input', 'float32', 3, 6, 6)];
  const pixels = twice({ input: bytes(6, 6, 3), y: labels() });
  expect((await loaded(pixels, taken(inputs))).digest).toBe(
    (await loaded(pixels, { shape: [3, 6, 6] })).digest,
  );
  const data = await loaded(twice({ input: floats(3, 6, 6), y: labels() }), taken(inputs));
  expect(fed(inputs, data).feeds.input).toEqual(floats(3, 6, 6));
});

test('an image input of bytes takes the pixels of a folder unscaled', async () => {
  const inputs = [port('image', 'uint8', 5, 5, 3)];
  const { feeds } = fed(inputs, await loaded(folderOf({ a: 5, b: 5 }), taken(inputs)));
  expect([...feeds.image.values.subarray(1, 3)].map(Math.round)).toEqual([200, 100]);
});

const tokens = int64s([N, 5], (row, at) => (at > 3 ? -100 : (row + at) % 4));
test.each([
  ['a value', floats(), [1], { task: 'regression', outputs: 1 }],
  ['as many values as tokens', floats(5), [5], { task: 'regression', outputs: 5 }],
  [
    'one-hot rows',
    array([N, 3], (row, at) => +(row % 3 === at)),
    [3],
    { task: 'classification', outputs: 3 },
  ],
  [
    'a class for each token',
    tokens,
    [5, 4],
    { task: 'dense', outputs: 4, output: [5, 4], classesLast: true },
  ],
  ['a map of classes', int64s([N, 3, 3], (row) => row % 2), [2, 3, 3], { task: 'dense', output: [2, 3, 3] }],
  ['features for each token', floats(5, 8), [5, 8], { task: 'dense', output: [5, 8] }],
])('the targets may be %s', async (_, targets, output, form) => {
  expect((await loaded(npzFile({ ...text(), labels: targets }), taken(TEXT, output))).form).toMatchObject(
    form,
  );
});

test.each([
  [{ attention_mask: undefined }, /no train array for the model's input attention_mask.*\n.*\[input_ids\]/],
  [{ test_input_ids: ids() }, /no test array for the model's input attention_mask/],
  [{ train_input_ids: ids() }, /several arrays for the input input_ids/],
  [{ input_ids: ids(6) }, /takes input_ids \(int64, Nx5\) for N examples, but .*\[input_ids\] is 20x6/],
  [{ attention_mask: mask(5, 19) }, /\[input_ids\] has 20 examples, but .*\[attention_mask\] has 19/],
  [{ input_ids: floats(5) }, /input_ids takes int64, .* a value of 84.1\d+ at index 0 of/],
  [
    { input_ids: int64s([N, 5], (row) => (row === 3 ? 2 ** 24 + 1 : 0)) },
    /to 16777216 .* 16777217 at index 3/,
  ],
  [{ attention_mask: ids() }, /attention_mask takes bool: 0 or 1, but there is a value of 2 /],
  [{ labels: undefined }, /no labels. Add an array named labels/],
])('arrays that do not fit are refused: %#', async (change, message) => {
  const arrays = Object.entries({ ...text(), ...change }).filter(([, each]) => each);
  expect(await refusal(npzFile(Object.fromEntries(arrays)), taken(TEXT))).toMatch(message);
});

test('other data, and flags for pixels, are refused with what to give', async () => {
  expect(await refusal(folderOf({ a: 5, b: 5 }), taken(TEXT))).toMatch(
    /takes input_ids \(int64, Nx5\), attention_mask \(bool, Nx5\), .* give an \.npz .*"input_ids"/,
  );
  const data = npzFile(text());
  await expect(dataFor({ data, input: '3x8x8' }, taken(TEXT))).rejects.toThrow(/Leave --input out/);
  await expect(dataFor({ data, augment: 'shift' }, taken(TEXT))).rejects.toThrow(/fed as they are/);
  const { train } = await loaded(data, taken(TEXT));
  expect(() => preprocessingFor({ std: '2', bgr: false }, train)).toThrow(/are for pixels/);
  expect(() => taken([...TEXT, { name: 'state', shape: [2, 1, 8] }])).toThrow(/state is not the batch/);
  expect(await refusal(dirname(npzFile({ x: floats(5) })), taken(TEXT))).toMatch(
    /inputs input_ids, attention_mask/,
  );
});

const fileOf = (...inputs) =>
  skimOnnxFile(modelFile({ inputs, nodes: [node(`Identity ${inputs[0].name} > y`)] }));
const FREE = [input('input_ids', ['n', 'tokens'], 'int64'), input('attention_mask', ['n', 'tokens'], 'bool')];

test.each([
  [FREE, text(), [], ['tokens=5']],
  [FREE, text(), ['tokens=9'], ['tokens=9']],
  [FREE, text(), ['attention_mask=1x9'], ['attention_mask=1x9']],
  [[input('input_ids', ['', ''], 'int64')], text(), [], ['input_ids=1x5']],
  [[input('image', ['n', 3, 'h', 'w'])], { x: bytes(6, 8, 3) }, [], ['h=6', 'w=8']],
  [[input('image', ['n', 3, 'h', 'w'])], { image: bytes(6, 8) }, ['w=4'], ['w=4', 'h=6']],
])(
  'free dimensions that --shape leaves open come from the arrays: %#',
  async (inputs, arrays, shape, expected) => {
    expect(await shapesFromData(fileOf(...inputs), { data: npzFile(arrays), shape })).toEqual(expected);
  },
);

test("pixels leave the size to a model's card", async () => {
  const model = onnx.ModelProto.decode(
    modelBytes({ inputs: [input('image', ['n', 3, 'h', 'w'])], nodes: [node('Identity image > y')] }),
  );
  model.metadataProps = Object.entries(withCard(undefined, { input: [3, 16, 16] })).map(([key, value]) => ({
    key,
    value,
  }));
  const file = skimOnnxFile(saved('model.onnx', onnx.ModelProto.encode(model).finish()));
  const shapesOf = (image) => shapesFromData(file, { data: npzFile({ image }) });
  expect([await shapesOf(bytes(6, 8, 3)), await shapesOf(floats(3, 6, 8))]).toEqual([[], ['h=6', 'w=8']]);
});

test('free dimensions that no array can settle are refused', async () => {
  const shapesOf = (data) => shapesFromData(fileOf(...FREE), { data });
  await expect(shapesOf(folderOf({ a: 5 }))).rejects.toThrow(/no array for input_ids.* give an \.npz/);
  await expect(shapesOf(npzFile({ ...text(), input_ids: floats(5, 2) }))).rejects.toThrow(
    /input_ids .* takes N x tokens .* is 20x5x2/,
  );
});

test('every float16 keeps its bits, and the middle between two goes to the even one', () => {
  const finite = range(0x7c00);
  expect(
    finite.filter((bits) => toHalf(fromHalf(bits)) !== bits || toHalf(-fromHalf(bits)) !== bits + 0x8000),
  ).toEqual([]);
  const middle = (bits) => (fromHalf(bits - 1) + fromHalf(bits)) / 2;
  expect(finite.slice(1).filter((bits) => toHalf(middle(bits)) !== (bits & ~1))).toEqual([]);
  expect([1e6, -Infinity, NaN].map((value) => fromHalf(toHalf(value)))).toEqual([Infinity, -Infinity, NaN]);
});
