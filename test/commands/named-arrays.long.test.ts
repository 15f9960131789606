/** Whole commands on models that take an array for each input. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { prune, train } from '../../src/index.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { argMax, mean, product, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { array, int64s, npzFile } from '../helpers/arrays.js';
import { exported, runNode, withPackages } from '../helpers/bundles.js';
import { folderOf } from '../helpers/data.js';
import { hastyProfile } from '../helpers/files.js';
import { input, modelFile, node } from '../helpers/onnx-models.js';
import { observed } from '../helpers/small-space.js';

const COUNT = 200;
const COMMON = { profile: hastyProfile(), batchSize: 16, backend: 'builtin', threads: 1 };
const LEARNING = { ...COMMON, epochs: 8, optimizer: 'adam', learningRate: 0.02 };
const PRUNING = { ...COMMON, budget: '70%macs', searchEpochs: 2, epochs: 4, verify: false };
const drawn = (...shape) =>
  floatTensor(shape, new Random('weights', shape.join()).floats(product(shape), -0.5, 0.5));

function withSplits(make) {
  const [first, arrays] = ['train', 'test'].map((split) => make(new Random(split)));
  const tests = Object.entries(arrays).map(([key, each]) => [`test_${key}`, each]);
  return { arrays, data: npzFile({ ...first, ...Object.fromEntries(tests) }) };
}

/** The share of labels that a file gives in ONNX Runtime, fed the arrays as they were saved. */
async function accuracyOf(path, { labels, ...arrays }) {
  const session = await ort.InferenceSession.create(path, { intraOpNumThreads: 1 });
  const feeds = Object.entries(arrays).map(([name, { shape, values }]) => [
    name,
    new ort.Tensor(values, shape),
  ]);
  const [{ data }] = Object.values(await session.run(Object.fromEntries(feeds)));
  await session.release();
  const classes = data.length / labels.values.length;
  const found = (at) => argMax(data.subarray(at * classes, (at + 1) * classes));
  return mean([...labels.values].flatMap((label, at) => (label < 0 ? [] : +(found(at) === Number(label)))));
}

async function expectExampleRuns({ out }, ...args) {
  const { status, stdout, stderr } = await runNode(join(withPackages(out), 'example-node.mjs'), ...args);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toContain('expected output');
  return stdout;
}

/** An image of any size, and a row of features. The label needs both. */
const MIXED = {
  model: modelFile({
    inputs: [input('image', ['n', 2, 'h', 'w']), input('features', ['n', 3])],
    nodes: [
      node('Conv image filter > a'),
      node('Relu a > b'),
      node('GlobalAveragePool b > c'),
      node('Flatten c > d'),
      node('Concat d features > e', { axis: 1 }),
      node('Gemm e hidden > f'),
      node('Relu f > g'),
      node('Gemm g last > y'),
    ],
    weights: { filter: drawn(16, 2, 1, 1), hidden: drawn(19, 16), last: drawn(16, 4) },
  }),
  ...withSplits((random) => {
    const labels = range(COUNT).map(() => random.below(4));
    return {
      image: array([COUNT, 2, 4, 5], (row) => (labels[row] & 1 ? 2 : -2) + random.uniform()),
      features: array([COUNT, 3], (row) => (labels[row] & 2 ? 2 : -2) + random.uniform()),
      labels: int64s([COUNT], (row) => labels[row]),
    };
  }),
};

test('a model of an image and a table is trained, pruned and exported at the sizes of its arrays', async () => {
  const { model, data, arrays } = MIXED;
  const trained = await observed(train, { ...LEARNING, architecture: model, data });
  expect(trained.metrics.testAccuracy).toBeGreaterThan(0.95);
  expect(await accuracyOf(trained.files.model, arrays)).toBeCloseTo(trained.metrics.testAccuracy, 6);

  const pruned = await observed(prune, { ...PRUNING, model: trained.files.model, data });
  expect(pruned.macs).toBeLessThanOrEqual(0.7 * trained.macs);
  expect(pruned.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(await accuracyOf(pruned.files.model, arrays)).toBeCloseTo(pruned.metrics.testAccuracy, 6);

  const bundle = await exported({ model: pruned.out, precision: 'int8' });
  expect(bundle.accuracy.top1).toBeCloseTo(await accuracyOf(bundle.files.model, arrays), 6);
  expect([bundle.classes, bundle.preprocessing]).toEqual([4, null]);
  expect(bundle.inputs[1].description).toContain('"features" of the data, as they are');
  expect(readFileSync(join(bundle.out, 'sample-input-1.bin'))).toEqual(
    Buffer.from(arrays.features.values.buffer, 0, 12),
  );
  await expectExampleRuns(bundle);
});

test('every command tells a model of several inputs what to give in place of images', async () => {
  const [{ model }, data, message] = [MIXED, folderOf({ a: 5, b: 5 }), /give an \.npz with an array/];
  await expect(observed(train, { architecture: model, data })).rejects.toThrow(message);
  await expect(observed(prune, { ...PRUNING, model, data, shape: ['h=4', 'w=4'] })).rejects.toThrow(message);
  await expect(exported({ model, data })).rejects.toThrow(message);
});
