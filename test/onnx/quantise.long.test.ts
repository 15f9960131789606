import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import ort from 'onnxruntime-node';
import { describe, expect, test, vi } from 'vitest';
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { Histogram } from '../../src/onnx/quantise-ranges.js';
import { quantiseLayer } from '../../src/onnx/quantise-values.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { quantiseModel } from '../../src/quality/int8.js';
import { buildArchitecture } from '../../src/spaces/registry.js';
import { InputError } from '../../src/support/errors.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { saved, scratch } from '../helpers/files.js';
import { scrambledWeights } from '../helpers/models.js';
import { floats, graphOf, input, ints, modelBytes, node } from '../helpers/onnx-models.js';
import { relativeError } from '../helpers/precision.js';
import { need } from '../helpers/tools.js';

const SHAPE = [2, 4, 8, 8];
const scalar = (value) => floatTensor([], [value]);
const signed = (...shape) =>
  floatTensor(shape, new Random('signed', shape.join()).floats(product(shape), -0.4, 0.4));
const batchOf = (shape, seed) => ({ shape, values: new Random(seed).floats(product(shape), 0, 1) });
const feedsOf = (shape, name = 'x') => range(8).map((seed) => ({ [name]: batchOf(shape, seed) }));
const quantise = (content, feeds = feedsOf(SHAPE), hook?) =>
  quantiseModel({ name: 'm.onnx', content, feeds: () => feeds }, hook);

/** Nodes are texts or `node`s. The outputs are of any rank up to 4. */
function model(nodes, weights = {}, { rank = 4, inputs = [], ...rest } = {}) {
  return modelBytes({
    inputs: [input('x', SHAPE), ...inputs],
    outputs: [input('y', ['a', 'b', 'c', 'd'].slice(0, rank))],
    nodes: nodes.map((each) => (typeof each === 'string' ? node(each) : each)),
    weights: { w: signed(8, 4, 1, 1), b: signed(8), v: signed(8, 8, 1, 1), ...weights },
    ...rest,
  });
}

/** The first output, and the ops that the runtime really executes, apart from changes of layout. */
async function run(content, feed, graphOptimizationLevel = 'all') {
  const optimizedModelFilePath = scratch('optimised.onnx');
  const options = {
    optimizedModelFilePath,
    graphOptimizationLevel,
    logSeverityLevel: 3,
    intraOpNumThreads: 1,
  };
  const session = await ort.InferenceSession.create(content, options);
  const [[name, { values, shape }]] = Object.entries(feed);
  const [{ data }] = Object.values(await session.run({ [name]: new ort.Tensor('float32', values, shape) }));
  await session.release();
  const { graph } = onnx.ModelProto.decode(readFileSync(optimizedModelFilePath));
  return {
    values: [...data],
    ops: graph.node.map(({ opType }) => opType).filter((op) => op !== 'Transpose'),
  };
}

const WINDOW = { kernel_shape: [2, 2], strides: [2, 2] };
const branch = (op) =>
  graphOf({ nodes: [node(`${op} c > ${op}`)], outputs: [input(op, ['a', 'b', 'c', 'd'])] });

/** The model, what the runtime runs after the first QuantizeLinear, and what is left in float32. */
const CASES = {
  'a residual with its activations': [
    model(
      ['Conv x w b > c', 'Clip c lo hi > r', 'Conv r v > d', 'Add d r > s', 'Relu s > t', 'Conv t v > y'],
      {
        lo: scalar(0),
        hi: scalar(0.5),
      },
    ),
    'QLinearConv QLinearConv QLinearAdd QLinearConv DequantizeLinear',
  ],
  'a Clip that bites on both sides': [
    model(['Conv x w b > c', 'Clip c lo hi > r', 'Conv r v > y'], { lo: scalar(-0.13), hi: scalar(0.2) }),
    'QLinearConv QLinearConv DequantizeLinear',
  ],
  'pools and a classifier': [
    model(
      [
        'Conv x w b > c',
        node('MaxPool c > m', WINDOW),
        node('AveragePool m > a', WINDOW),
        'GlobalAveragePool a > g',
        'Flatten g > f',
        node('Gemm f m1 b > h', { transB: 1 }),
        'Relu h > r',
        'Gemm r m2 > l',
        'Softmax l > y',
      ],
      { m1: signed(8, 8), m2: signed(8, 3) },
      { rank: 2 },
    ),
    'QLinearConv NhwcMaxPool QLinearAveragePool QLinearGlobalAveragePool Flatten QGemm QGemm Softmax',
    ['Softmax y'],
  ],
  'a gate and a concatenation': [
    model(
      [
        'Conv x w b > c',
        'Sigmoid c > s',
        'Mul c s > m',
        'LeakyRelu m > l',
        node('Concat l c > j', { axis: 1 }),
        'Conv j u > y',
      ],
      { u: signed(8, 16, 3, 3) },
    ),
    'QLinearConv QLinearSigmoid QLinearMul QLinearLeakyRelu QLinearConcat QLinearConv DequantizeLinear',
  ],
  'batch norm, a scale and an offset that were not folded': [
    model(['Conv x w > c', 'BatchNormalization c p b b p > n', 'Mul k n > m', 'Add m k > a', 'Relu a > y'], {
      p: floats(8),
      k: floats(8, 1, 1),
    }),
    'QLinearConv DequantizeLinear',
  ],
  'products on a reshaped map': [
    model(
      ['Conv x w b > c', 'Reshape c shape > r', 'MatMul r m1 > h', 'Relu h > a', 'MatMul a m2 > y'],
      { shape: ints([2, 8, 64]), m1: signed(64, 6), m2: signed(6, 5) },
      { rank: 3 },
    ),
    'QLinearConv DequantizeLinear Reshape DynamicQuantizeMatMul Relu DynamicQuantizeMatMul',
    ['Reshape r', 'Relu a'],
  ],
  'an op without an integer kernel': [
    model(['Conv x w b > c', 'Softsign c > s', 'Conv s v > y']),
    'QLinearConv DequantizeLinear Softsign QuantizeLinear QLinearConv DequantizeLinear',
    ['Softsign s'],
  ],
  'a branch that reads a quantised value': [
    model([
      'Conv x w b > c',
      'ReduceMax x > top',
      node('Cast top > flag', { to: 9 }),
      node('If flag > y', { then_branch: branch('Abs'), else_branch: branch('Neg') }),
    ]),
    'QLinearConv DequantizeLinear ReduceMax Cast If',
    ['ReduceMax top', 'Cast flag', 'If y'],
  ],
  'weights that are copied, shared and listed as inputs': [
    model(
      ['Identity b > b2', 'Conv x w b > c', 'Conv c v b2 > d', 'Conv d v b > y'],
      {},
      { inputs: [input('v', [8, 8, 1, 1])] },
    ),
    'QLinearConv QLinearConv QLinearConv DequantizeLinear',
  ],
  'dead channels with a bias': [
    model(['Conv x dead b > y'], {
      dead: floatTensor(
        [8, 4, 1, 1],
        range(32).map((at) => (at < 16 ? 1e-12 : 0)),
      ),
    }),
    'QLinearConv DequantizeLinear',
  ],
};

const results = new Map();
function quantisedCase(content) {
  if (!results.has(content)) results.set(content, quantise(content));
  return results.get(content);
}

describe.each(Object.entries(CASES))('%s', (_, [content, kernels, leftFloat = []]) => {
  test('becomes integer kernels, and computes nearly the same', async () => {
    const result = await quantisedCase(content);
    const [feed] = feedsOf(SHAPE);
    const [float, int8] = [await run(content, feed), await run(result.content, feed)];
    expect(int8.ops.toSorted()).toEqual(['QuantizeLinear', ...kernels.split(' ')].toSorted());
    expect(result.leftFloat).toEqual(leftFloat);
    expect(relativeError(int8.values, float.values)).toBeLessThan(0.04);
  });
});

test('the official checker accepts them all', async ({ skip }) => {
  const python = need('ONNX for Python', skip);
  const paths = [];
  for (const [content] of Object.values(CASES))
    paths.push(saved('q.onnx', (await quantisedCase(content)).content));
  const script = 'import sys, onnx\nfor p in sys.argv[1:]: onnx.checker.check_model(onnx.load(p), True)';
  expect(() => execFileSync(python, ['-c', script, ...paths], { stdio: 'pipe' })).not.toThrow();
});

test('wasm fuses them as cpu does', async () => {
  const script = `
    import { readFileSync } from 'node:fs';
    import * as ort from 'onnxruntime-web';
    ort.env.wasm.numThreads = 1;
    for (const path of process.argv.slice(1)) {
      const session = await ort.InferenceSession.create(readFileSync(path), { enableProfiling: true });
      await session.run({ x: new ort.Tensor(new Float32Array(${product(SHAPE)}), [${SHAPE}]) });
      session.endProfiling();
    }`;
  const [paths, expected] = [[], []];
  for (const [content, kernels] of Object.values(CASES)) {
    paths.push(saved('q.onnx', (await quantisedCase(content)).content));
    expected.push('QuantizeLinear', ...kernels.split(' '));
  }
  const { stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', script, ...paths], {
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
  });
  const executed = [...(stdout + stderr).matchAll(/"op_name" *: *"(\w+)"/g)].map(([, op]) => op);
  const integer = (ops) => ops.filter((op) => /^Q|Dequantize|Dynamic|Integer/.test(op)).sort();
  expect(integer(executed)).toEqual(integer(expected));
});

test('a whole network is rounded once, and has a scale for each channel', async () => {
  const graph = buildArchitecture('reference-28');
  const feeds = feedsOf([2, 1, 28, 28], graph.inputs[0].name);
  const { content } = await quantise(exportOnnx({ graph, weights: scrambledWeights(graph, 1) }), feeds);
  const { ops } = await run(content, feeds[0]);
  const count = (op) => ops.filter((each) => each === op).length;
  expect([...new Set(ops)].sort().join(' ')).toBe(
    'Flatten QGemm QLinearAdd QLinearConv QLinearGlobalAveragePool QuantizeLinear',
  );
  expect(['QuantizeLinear', 'QLinearConv', 'QLinearAdd'].map(count)).toEqual([1, 20, 3]);
  const { initializer } = onnx.ModelProto.decode(content).graph;
  const sizes = (end) =>
    initializer.filter(({ name }) => name.endsWith(end)).map(({ dims }) => Number(dims[0]));
  expect(sizes('.weight.scale')).toHaveLength(21);
  expect(sizes('.weight.scale')).toEqual(sizes('.weight.int8'));
});

test.each([
  ['dense', [16, 16, 3, 3], 1],
  ['grouped', [16, 4, 3, 3], 4],
  ['depthwise', [16, 1, 3, 3], 16],
])('the largest inputs and weights saturate no %s kernel', async (_, shape, group) => {
  const size = [1, 16, 6, 6];
  const content = modelBytes({
    inputs: [input('x', size)],
    nodes: [node('Conv x w > y', { group })],
    weights: { w: floatTensor(shape, Array(product(shape)).fill(1)) },
  });
  const feed = { x: { shape: size, values: new Float32Array(product(size)).fill(1) } };
  const { values } = await run((await quantise(content, [feed])).content, feed);
  for (const value of values) expect(value / product(shape.slice(1))).toBeCloseTo(1, 2);
});

test.each([
  ['a convolution', [6, 8, 3, 3], 0, 9],
  ['a Gemm', [6, 31], 0, 1],
  ['a MatMul', [32, 6], 1, 6],
])('the weights of %s take 8 bits, but no two neighbours add up to over 128', (_, shape, axis, step) => {
  const values = new Random('weights').floats(product(shape), -1, 1).map((value) => value ** 5);
  const { weights } = quantiseLayer({ shape, axis, values }, {});
  const inputOf = (at) => Math.floor(at / step) % shape[1 - axis];
  const pairs = [...weights].flatMap((weight, at) =>
    inputOf(at) % 2 ? Math.abs(weight + weights[at - step]) : [],
  );
  expect(Math.max(...pairs)).toBeLessThanOrEqual(128);
  expect(Math.max(...[...weights].map(Math.abs))).toBeGreaterThan(100);
});

test('the bias makes up for what rounding the weights adds on average', () => {
  const [values, means] = [
    new Random('weights').floats(4 * 64, -1, 1),
    new Random('means').floats(128, 1, 9),
  ];
  const layer = { shape: [4, 64, 1, 1], axis: 0, values, bias: new Float32Array(4) };
  const { weights, scales, bias } = quantiseLayer(layer, { groups: 2, means });
  for (const row of range(4)) {
    const total = (weightAt) =>
      sum(range(64).map((k) => weightAt(64 * row + k) * means[64 * (row >> 1) + k]));
    expect(total((at) => weights[at] * scales[row]) + bias[row]).toBeCloseTo(
      total((at) => values[at]),
      4,
    );
    expect(Math.abs(bias[row])).toBeGreaterThan(1e-3);
  }
});

test('ranges cover all that was seen, or leave out a rare outlier', () => {
  const histogram = new Histogram();
  histogram.add(new Random('small').floats(2e6, -0.5, 1));
  histogram.add(Float32Array.of(100));
  expect(histogram.range('minmax')).toEqual({ low: expect.closeTo(-0.5, 3), high: 100 });
  // The least of 2e6 (high / 255)² / 12 + (100 − high)² lies near 28.
  expect(histogram.range('mse').high).toBeCloseTo(28, -0.5);
});

test('the method whose outputs are closer is kept', async () => {
  const content = model(['Conv x w b > c', 'Tanh c > y']);
  const feeds = range(400).map((seed) => ({ x: batchOf(SHAPE, seed) }));
  feeds[0].x.values[0] = 200;
  const errors = {};
  for (const method of ['minmax', 'mse']) {
    const result = await quantiseModel({ name: 'm', content, feeds: () => feeds, method });
    errors[method] = relativeError(
      (await run(result.content, feeds[1])).values,
      (await run(content, feeds[1])).values,
    );
  }
  expect(errors.mse).toBeLessThan(errors.minmax);
  expect((await quantise(content, feeds)).method).toBe('mse');
});

test('calibration runs on wasm where the native runtime is absent', async () => {
  const [[content]] = Object.values(CASES);
  const mark = scratch('asked');
  const hooks = saved(
    'hooks.mjs',
    `import { writeFileSync } from 'node:fs';
     export function resolve(name, context, next) {
       if (name !== 'onnxruntime-node') return next(name, context);
       writeFileSync(${JSON.stringify(mark)}, 'refused');
       throw new Error('absent');
     }`,
  );
  const register = `import { register } from 'node:module'; register('${pathToFileURL(hooks)}');`;
  vi.stubEnv('NODE_OPTIONS', `--import=${pathToFileURL(saved('register.mjs', register))}`);
  const result = await quantise(content).finally(() => vi.unstubAllEnvs());
  const [feed] = feedsOf(SHAPE);
  expect(readFileSync(mark, 'utf8')).toBe('refused');
  expect(
    relativeError((await run(result.content, feed)).values, (await run(content, feed)).values),
  ).toBeLessThan(0.04);
});

describe('bad input', () => {
  const plain = model(['Conv x w b > y']);
  test.each([
    ['an old opset', model(['Conv x w b > y'], {}, { opset: 11 }), undefined, /opset 11.*need 13/],
    ['no layers', model(['Relu x > y']), undefined, /no Conv, Gemm or MatMul/],
    ['no images', plain, [], /no images to calibrate/],
    ['images of another size', plain, feedsOf([2, 3, 8, 8]), /cannot run m.onnx on the calibration images/],
    [
      'values that are not numbers',
      model(['Neg x > n', 'Sqrt n > r', 'Conv r w > y']),
      undefined,
      /"r" of m.onnx is infinite or not a number/,
    ],
  ])('%s is refused with the cause', async (_, content, feeds, message) => {
    const error = await quantise(content, feeds).catch((error) => error);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toMatch(message);
  });

  test('a model is not quantised twice', async () => {
    await expect(quantise((await quantise(plain)).content)).rejects.toThrow('quantised already');
  });

  test('an error from a progress listener passes through', async () => {
    const stop = new Error('stop');
    await expect(
      quantise(plain, undefined, () => {
        throw stop;
      }),
    ).rejects.toBe(stop);
  });
});
