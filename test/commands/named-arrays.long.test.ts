/** Whole commands on models that take an array for each input. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import ort from 'onnxruntime-node';
import { expect, test } from 'vitest';
import { prune, train } from '../../src/index.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { argMax, mean, product, range, toHalf } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { array, booleans, int64s, npzFile } from '../helpers/arrays.js';
import { exported, runNode, withPackages } from '../helpers/bundles.js';
import { folderOf, plain, put } from '../helpers/data.js';
import { hastyProfile } from '../helpers/files.js';
import { input, ints, modelFile, node } from '../helpers/onnx-models.js';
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
  const feeds = Object.entries(arrays).map(([name, { shape, values, type }]) => [
    name,
    type === '|b1' ? new ort.Tensor('bool', values, shape) : new ort.Tensor(values, shape),
  ]);
  const [{ data }] = Object.values(await session.run(Object.fromEntries(feeds)));
  await session.release();
  const classes = data.length / labels.values.length;
  const found = (at) => argMax(data.subarray(at * classes, (at + 1) * classes));
  return mean([...labels.values].flatMap((label, at) => (label < 0 ? [] : +(found(at) === Number(label)))));
}

async function expectExampleRuns({ out }, ...args) {
  if (!existsSync(join(out, 'node_modules'))) withPackages(out);
  const { status, stdout, stderr } = await runNode(join(out, 'example-node.mjs'), ...args);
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

  const bundle = await exported({ model: pruned.out, precision: 'int8', allowSlower: true });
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

const [TOKENS, WORDS] = [6, 12];
/** Gives each token a class, from its word. Padding takes the score −∞ in a softmax over the tokens. */
const TAGGER = {
  model: modelFile({
    inputs: [input('input_ids', ['n', 'tokens'], 'int64'), input('attention_mask', ['n', 'tokens'], 'bool')],
    outputs: [input('y', ['n', 'tokens', 3])],
    nodes: [
      node('Gather words input_ids > embedded'),
      node('MatMul embedded query > scores'),
      node('Unsqueeze attention_mask axes > kept'),
      node('Where kept scores never > masked'),
      node('Softmax masked > shares', { axis: 1 }),
      node('Add embedded shares > a'),
      node('MatMul a hidden > b'),
      node('Relu b > c'),
      node('MatMul c last > y'),
    ],
    weights: {
      words: drawn(WORDS, 8),
      query: drawn(8, 1),
      axes: ints([2]),
      never: floatTensor([], Float32Array.of(-Infinity)),
      hidden: drawn(8, 32),
      last: drawn(32, 3),
    },
  }),
  ...withSplits((random) => {
    const words = range(COUNT * TOKENS).map(() => random.below(WORDS));
    const isKept = (row, at) => at <= row % TOKENS;
    return {
      input_ids: int64s([COUNT, TOKENS], (row, at) => words[row * TOKENS + at]),
      attention_mask: booleans([COUNT, TOKENS], (row, at) => +isKept(row, at)),
      labels: int64s([COUNT, TOKENS], (row, at) => (isKept(row, at) ? words[row * TOKENS + at] % 3 : -100)),
    };
  }),
};

test('a model of token ids learns a class for each token, and keeps its free length through a pruning', async () => {
  const { model, data, arrays } = TAGGER;
  const trained = await observed(train, { ...LEARNING, architecture: model, data });
  expect(trained.metrics.testAccuracy).toBeGreaterThan(0.95);
  const pruned = await observed(prune, { ...PRUNING, model: trained.files.model, data });
  expect(pruned.metrics.testAccuracy).toBeGreaterThan(0.9);
  expect(await accuracyOf(pruned.files.model, arrays)).toBeCloseTo(pruned.metrics.testAccuracy, 6);

  const bundle = await exported({ model: pruned.out, precision: 'int8', allowSlower: true });
  expect(bundle.quality.scores.accuracy).toBeCloseTo(await accuracyOf(bundle.files.model, arrays), 6);
  expect(bundle.inputs.map(({ type, shape }) => [type, ...shape].join())).toEqual([
    'int64,n,tokens',
    'bool,n,tokens',
  ]);
  expect(bundle.outputs[0].description).toContain('along the last axis');
  await expectExampleRuns(bundle);
});

function halves(...dims) {
  const values = new Random('halves', dims.join()).floats(product(dims), -0.5, 0.5);
  return { dims, dataType: 10, rawData: new Uint8Array(Uint16Array.from(values, toHalf).buffer) };
}

test.each([
  ['float16', 'float16', [], halves],
  ['uint8', 'float32', [node('Cast image > wide', { to: 1 }), node('Mul wide scale > x')], drawn],
])(
  'an image input of %s is fed from a folder, and the example gives the class that training does',
  async (type, outputType, first, weight) => {
    const model = modelFile({
      inputs: [input('image', [1, 3, 4, 4], type)],
      outputs: [input('y', [1, 2], outputType)],
      nodes: [
        ...first,
        ...[
          `Conv ${first.length > 0 ? 'x' : 'image'} filter > a`,
          'Relu a > b',
          'GlobalAveragePool b > c',
          'Flatten c > d',
          'Gemm d last > y',
        ].map((text) => node(text)),
      ],
      weights: {
        filter: weight(16, 3, 1, 1),
        last: weight(16, 2),
        ...(first.length > 0 && { scale: floatTensor([], Float32Array.of(1 / 255)) }),
      },
    });
    const data = folderOf({});
    for (const [name, colour] of Object.entries({ blue: [20, 20, 230], red: [230, 20, 20] }))
      for (const index of range(20))
        put(data, `${name}/${index}.png`, await plain(colour.with(1, index)).png().toBuffer());
    const trained = await observed(train, { ...LEARNING, architecture: model, data });
    const bundle = await exported({ model: trained.out, precision: 'int8', allowSlower: true });
    expect([trained.metrics.testAccuracy, bundle.accuracy.top1, bundle.precision]).toEqual([1, 1, 'int8']);
    expect(bundle.preprocessing.steps.at(-1)).toContain(`as ${type} in NCHW`);
    for (const name of ['blue', 'red'])
      expect(await expectExampleRuns(bundle, join(data, name, '0.png'))).toContain(`: ${name}`);
  },
);
