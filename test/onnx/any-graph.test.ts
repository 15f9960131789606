/** What an import keeps beside its known ops: opaque nodes, types, free sizes and shared weights, also through a cut. */
import * as tf from '@tensorflow/tfjs';
import { InferenceSession, Tensor } from 'onnxruntime-node';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { keepHalvesAsBits } from '../../src/runtime/tensors.js';
import { channelsOf } from '../../src/graph/channels.js';
import { derive } from '../../src/graph/derive.js';
import { networkSchema } from '../../src/graph/ir.js';
import { countMacs } from '../../src/graph/shapes.js';
import { allowed } from '../../src/graph/survivors.js';
import { withBatchNorm } from '../../src/graph/transfer.js';
import { countParameters } from '../../src/graph/weights.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { elementsFrom, floatsIn } from '../../src/runtime/tensors.js';
import { channelGating } from '../../src/search/gating.js';
import { product, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { forward } from '../../src/train/forward.js';
import { toChannelsFirst, toChannelsLast } from '../../src/train/layout.js';
import { ScaledWeights } from '../../src/train/masking.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { signed } from '../helpers/importable.js';
import { importer, tensorsOf } from '../helpers/imported.js';
import { floats, input, ints, modelFile, node } from '../helpers/onnx-models.js';

keepHalvesAsBits();
const { read } = importer();
beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

const scalar = (value: number) => floatTensor([], [value]);
const fileOf = (dims, nodes, weights, more = {}) =>
  modelFile({
    inputs: [input('x', dims)],
    nodes: nodes.map((each) => (typeof each === 'string' ? node(each) : each)),
    weights,
    ...more,
  });
const opsOf = ({ nodes }) =>
  nodes.map(({ op, attributes }) => (op === 'Opaque' ? `(${attributes.type})` : op)).join(' ');
const groupsOf = (graph) =>
  channelsOf(graph)
    .groups.map(({ size, channelsPerGate }) => `${size}x${channelsPerGate}`)
    .join(' ');

function noise(shape: number[], type = 'float32') {
  const values = new Random('noise', shape.join()).floats(product(shape), -1, 1);
  return {
    shape,
    values: type.startsWith('float') ? values : values.map((value) => Math.floor(3 * (value + 1))),
  };
}

async function inOnnxRuntime(source, { shape, values }) {
  const session = await InferenceSession.create(source, { intraOpNumThreads: 1, logSeverityLevel: 3 });
  const [{ type }] = session.inputMetadata;
  const { y } = await session.run({ x: new Tensor(type, elementsFrom(values, type), shape) });
  await session.release();
  return { shape: y.dims, type: y.type, values: floatsIn(y) };
}

function inTfjs(model, x, masks?) {
  return tf.tidy(() => {
    const { weights, inputs } = tensorsOf(model, [x]);
    const masked = new ScaledWeights(weights, model.graph.weights, masks).values;
    const [y] = forward(model.graph, masked, inputs, { statistics: 'stored', masks });
    return toChannelsFirst({ shape: y.shape, values: y.dataSync() }).values;
  });
}

/** The file = its import = that written again; and masked = derived = exported, for two cuts. Both also at `other` sizes. */
async function expectFaithful(path, shape, other = shape, tolerance = 1e-4) {
  const model = await read(path, [`x=${shape.with(0, shape[0] === 3 ? 1 : shape[0]).join('x')}`]);
  const { graph, weights } = model;
  expect(networkSchema.parse(JSON.parse(JSON.stringify(graph)))).toEqual(graph);
  const [x, elsewhere] = [shape, other].map((each) => noise(each, graph.inputs[0].type));
  expectClose(inTfjs(model, x), (await inOnnxRuntime(path, x)).values, tolerance, 'tfjs');
  const [expected, written] = [
    await inOnnxRuntime(path, elsewhere),
    await inOnnxRuntime(exportOnnx(model), elsewhere),
  ];
  expect([written.shape, written.type]).toEqual([expected.shape, expected.type]);
  expectClose(written.values, expected.values, tolerance, 'the written model');

  const { groups, count, maskedNorms } = channelsOf(graph);
  for (const keeps of [(gate) => gate % 3 !== 0, (gate, group) => group % 2 === 0]) {
    const masks = allowed(
      graph,
      {},
      groups.map(({ size }, group) => range(size).filter((gate) => keeps(gate, group))),
    );
    const gates = new Float32Array(count);
    masks.forEach((kept, group) => kept.forEach((gate) => (gates[groups[group].offset + gate] = 1)));
    const [cut, masked] = [
      derive(graph, weights, {}, masks),
      inTfjs(model, x, channelGating(graph).masksOf(gates)),
    ];
    expectClose(inTfjs(cut, x), masked, 1e-4, 'the derived network');
    expectClose((await inOnnxRuntime(exportOnnx(cut), x)).values, masked, tolerance, 'its export');
    const there = await inOnnxRuntime(exportOnnx(cut), elsewhere);
    expect(there.shape).toEqual(expected.shape);
    if (maskedNorms.size > 0) continue;
    const zeroed = new Map(weights);
    for (const [name, mask] of channelGating(graph).masksOf(gates)) {
      const taps = product(graph.weights[name].slice(2));
      zeroed.set(
        name,
        weights.get(name).map((value, at) => value * mask[Math.floor(at / taps) % mask.length]),
      );
    }
    expectClose(
      there.values,
      (await inOnnxRuntime(exportOnnx({ graph, weights: zeroed }), elsewhere)).values,
      tolerance,
      'its export elsewhere',
    );
  }
  return model;
}

const MAP = ['n', 3, 'h', 'w'];
const [HERE, THERE] = [
  [3, 3, 8, 6],
  [2, 3, 11, 14],
];
const LAYERS = { u: signed(8, 3, 1, 1), v: signed(6, 8, 1, 1), w: signed(2, 6, 1, 1) };
/** `middle` leads from a, with 8 channels, to b. Two more layers follow. */
const between = (middle, weights = {}, more = {}, dims = MAP) =>
  fileOf(
    dims,
    ['Conv x u > a', ...middle, 'Conv b v > c', 'Tanh c > d', 'Conv d w > y'],
    { ...LAYERS, ...weights },
    more,
  );

describe('an op without a record is computed by ONNX Runtime and written back, and its channels stay whole', () => {
  const branch = (op) => ({
    name: op,
    node: [node(`${op} a > ${op}ed`)],
    output: [{ name: `${op}ed` }],
    input: [],
    initializer: [],
  });
  test.each([
    ['(LRN)', [node('LRN a > b', { size: 3 })]],
    ['(MaxPool)', [node('MaxPool a > b', { kernel_shape: [2, 2], dilations: [2, 2] })]],
    [
      '(Slice)',
      ['Slice a first last axis step > b'],
      { first: ints([-1]), last: ints([-99]), axis: ints([1]), step: ints([-1]) },
    ],
    [
      '(TopK) Cast Add',
      [node('TopK a k > t i', { axis: 1 }), node('Cast i > f', { to: 1 }), 'Add t f > b'],
      { k: ints([8]) },
    ],
    [
      '(ConcatFromSequence)',
      [node('SplitToSequence a > s', { axis: 1 }), node('ConcatFromSequence s > b', { axis: 1 })],
    ],
    [
      '(If)',
      [node('If c0 > b', { then_branch: branch('Floor'), else_branch: branch('Neg') })],
      { c0: { dims: [], dataType: 9, int32Data: [1] } },
    ],
    ['(Hardmax)', ['Hardmax a > b'], {}, { opset: 9 }],
    ['(com.microsoft.QuickGelu)', ['com.microsoft.QuickGelu a > b'], {}, { domains: ['com.microsoft'] }],
  ])('%s', async (ops, middle, weights, more) => {
    const { graph, notes } = await expectFaithful(between(middle, weights, more), HERE, THERE);
    expect(opsOf(graph)).toBe(`Conv ${ops} Conv Tanh Conv`);
    expect(groupsOf(graph)).toBe('6x1');
    expect(notes).toEqual([expect.stringContaining('No gradient passes')]);
  });

  test('in a file for a fixed batch, whatever the batch of training', async () => {
    const path = between([node('LRN a > b', { size: 3 })], {}, {}, [2, 3, 8, 6]);
    const model = await expectFaithful(path, [2, 3, 8, 6]);
    const { values } = noise([2, 3, 8, 6]);
    const three = {
      shape: HERE,
      values: Float32Array.of(...values, ...values.subarray(0, values.length / 2)),
    };
    const two = (await inOnnxRuntime(path, noise([2, 3, 8, 6]))).values;
    expectClose(inTfjs(model, three), [...two, ...two.subarray(0, two.length / 2)]);
  });

  test('with its MACs and parameters counted', async () => {
    const nodes = [node('Einsum x w > e', { equation: 'btc,cd->btd' })];
    const { graph } = await read(
      fileOf([1, 5, 4], [...nodes, 'MatMul e v > y'], { w: signed(4, 3), v: signed(3, 2) }),
    );
    expect([countMacs(graph), countParameters(graph)]).toEqual([5 * 4 * 3 + 5 * 3 * 2, 12 + 6]);
  });

  test("and the layers before it learn the teacher's values there", async () => {
    const teacher = await read(between([node('LRN a > b', { size: 3 })]), ['x=1x3x8x6']);
    const weights = new Map(teacher.weights).set(
      'u',
      teacher.weights.get('u').map((value) => 0.5 * value),
    );
    const task = { teacher, labels: 'none', statistics: 'stored', frozen: new Set(['v', 'w']) };
    const trainer = new Trainer(
      teacher.graph,
      { weights, optimizer: new Map() },
      { optimizer: 'sgd', momentum: 0, weightDecay: 0 },
      task,
    );
    const batch = { inputs: [toChannelsLast(noise(HERE))], labels: new Int32Array(3) };
    for (let step = 0; step < 60; step++) trainer.step(batch, 2);
    expectClose(trainer.save().weights.get('u'), teacher.weights.get('u'), 0.01);
    trainer.dispose();
  });
});

describe('free sizes stay free through', () => {
  const sizeOf = (value, axis, name) => [`Shape ${value} > ${name}s`, `Gather ${name}s i${axis} > ${name}`];
  const axes = { i0: ints([0]), i1: ints([1]), i2: ints([2]), i3: ints([3]), rest: ints([-1]) };
  const joined = (text) => node(`Concat ${text}`, { axis: 0 });
  const halved = node('MaxPool a > p', { kernel_shape: [2, 2], strides: [2, 2] });
  test.each([
    [
      'automatic padding',
      [node('MaxPool a > b', { auto_pad: 'SAME_UPPER', kernel_shape: [3, 3], strides: [2, 2] })],
    ],
    ['a global maximum', ['GlobalMaxPool a > g', 'Sub a g > b']],
    ['a mean over the width', [node('ReduceMean a > g', { axes: [3] }), 'Sub a g > b']],
    ['a crop from both ends', ['Slice a i1 rest i3 > b']],
    ['a crop to a computed size', [halved, ...sizeOf('p', 2, 'h'), 'Slice a i0 h i2 > b']],
    [
      'a resize to the size of another value',
      [halved, 'Shape a > s', node('Resize p _ _ s > r', { mode: 'linear' }), 'Add a r > b'],
    ],
    [
      'a resize to a fixed size',
      [node('Resize a _ _ s > b', { mode: 'linear', axes: [2, 3] })],
      { s: ints([5, 5]) },
      { opset: 18 },
    ],
    [
      'a pad to the size of another value',
      [halved, 'Shape a > s', 'Shape p > t', 'Sub s t > e', joined('z e > q'), 'Pad p q > r', 'Add a r > b'],
      { z: ints([0, 0, 0, 0]) },
    ],
    [
      'tokens and back',
      [halved, 'Shape p > s', 'Reshape p flat > f', 'Softmax f > g', 'Reshape g s > b'],
      { flat: ints([0, 8, -1]) },
    ],
    [
      'a length that is computed from the number of channels',
      [
        halved,
        ...sizeOf('p', 1, 'k'),
        ...sizeOf('p', 2, 'h'),
        'Mul h k > hk',
        'Div hk eight > hh',
        ...sizeOf('p', 3, 'j'),
        joined('i0 k j hh > s'),
        'Reshape p s > b',
      ],
      { eight: ints([8]) },
    ],
    [
      'a grid of positions',
      [
        ...sizeOf('a', 3, 'k'),
        'Squeeze k > l',
        'Range zero l one > r',
        node('Cast r > f', { to: 1 }),
        'Add a f > b',
      ],
      { zero: ints(0), one: ints(1) },
    ],
  ])('%s', async (_, middle, weights = {}, more = {}) => {
    const { graph, notes } = await expectFaithful(
      between(middle, { ...axes, ...weights }, more),
      HERE,
      THERE,
    );
    expect([notes, groupsOf(graph)]).toEqual([[], '8x1 6x1']);
  });
});

describe('what holds at the sizes of reading alone is not taken for granted:', () => {
  const lists = { i0: ints([0]), i2: ints([2]), i3: ints([3]) };

  test('a crop that only a larger input reaches', async () => {
    await expectFaithful(
      between(['Slice a i0 most i3 > b'], { ...lists, most: ints([20]) }),
      HERE,
      [1, 3, 8, 25],
    );
  });

  test('an operand of a concat that is empty', async () => {
    const middle = ['Slice a six end i3 > p', node('Concat a p > b', { axis: 3 })];
    await expectFaithful(between(middle, { ...lists, six: ints([6]), end: ints([999]) }), HERE, THERE);
  });

  test('the length that a norm is spelled out along', async () => {
    const mean = (text) => node(`ReduceMean ${text}`, { axes: [3] });
    const middle = [
      mean('a > m'),
      'Sub a m > e',
      'Mul e e > s',
      mean('s > q'),
      'Add q eps > p',
      'Sqrt p > r',
    ];
    await expectFaithful(between([...middle, 'Div e r > b'], { eps: scalar(0.01) }), HERE, THERE);
  });

  test('the length of a softmax whose scores are cut away', async () => {
    const scores = ['Conv a s > h', 'Tanh h > g', 'Conv g t > e', node('Softmax e > p', { axis: 3 })];
    const weights = { s: signed(4, 8, 1, 1), t: signed(8, 4, 1, 1) };
    await expectFaithful(between([...scores, 'Mul a p > b'], weights), HERE, THERE);
  });

  test.each([
    ['down', {}, 12, 18],
    ['up', { ceil_mode: 1 }, 20, 17],
  ])('a size that is even once it is halved, rounding %s', async (_, rounding, side, other) => {
    const middle = [
      node('MaxPool a > p', { kernel_shape: [2, 2], strides: [2, 2], ...rounding }),
      'Shape p > s',
      'Mod s moduli > e',
      node('Concat z e > q', { axis: 0 }),
      'Pad p q > b',
    ];
    const weights = { moduli: ints([1, 1, 2, 2]), z: ints([0, 0, 0, 0]) };
    await expectFaithful(between(middle, weights), [3, 3, side, side], [1, 3, other, other]);
  });

  test('a height that equals the width, in a model that takes only multiples of a size', async () => {
    const middle = [
      node('SpaceToDepth a > p', { blocksize: 3 }),
      node('DepthToSpace p > q', { blocksize: 3 }),
      'Add a q > r',
      'Shape r > s',
      'Reshape r flat > f',
      'Tanh f > g',
      'Reshape g s > b',
    ];
    await expectFaithful(between(middle, { flat: ints([0, 8, -1]) }), [3, 3, 12, 12], [1, 3, 6, 9]);
  });

  test('the lengths of two inputs that are equal', async () => {
    const nodes = ['Shape z > s', 'Reshape z flat > f', 'Tanh f > g', 'Reshape g s > r', 'MatMul r w > y'];
    const path = fileOf(
      [],
      ['Relu x > o', ...nodes],
      { flat: ints([-1]), w: signed(4, 2) },
      {
        inputs: [input('x', ['n', 'asked', 4]), input('z', ['n', 'told', 4])],
        outputs: ['y', 'o'],
      },
    );
    const model = await read(path, ['asked=5', 'told=5']);
    const feeds = Object.fromEntries(
      Object.entries({ x: [2, 3, 4], z: [2, 6, 4] }).map(([name, shape]) => [
        name,
        new Tensor(noise(shape).values, shape),
      ]),
    );
    const [expected, written] = await Promise.all(
      [path, exportOnnx(model)].map(
        async (source) => (await (await InferenceSession.create(source)).run(feeds)).y,
      ),
    );
    expect(written.dims).toEqual(expected.dims);
    expectClose(written.data, expected.data, 1e-4);
  });

  test('a batch of 1 on the last axis of a pooled vector', async () => {
    const nodes = ['Tanh x > a', 'Unsqueeze a i2 > p', node('Transpose p > q', { perm: [2, 1, 0] })];
    const back = [node('Softmax q > r', { axis: 1 }), node('Transpose r > y', { perm: [2, 1, 0] })];
    await expectFaithful(fileOf(['n', 4], [...nodes, ...back], { i2: lists.i2 }), [3, 4]);
  });
});

test('a Gemm may add another row to each of its rows', async () => {
  const nodes = ['Reshape x rows > r', 'Gemm r w c > g', 'Reshape g back > y'];
  const weights = { rows: ints([5, 4]), w: signed(4, 3), c: signed(5, 3), back: ints([1, 5, 3]) };
  await expectFaithful(fileOf([1, 5, 4], nodes, weights), [1, 5, 4]);
});

test('the names that writing makes up keep clear of those of the file', async () => {
  const middle = ['Clip a low > k', 'Add k k.min > k.max', 'Sub k.max k.min > b'];
  await expectFaithful(
    between(middle, { low: scalar(-0.1), 'k.min': signed(1, 8, 8, 6) }, {}, ['n', 3, 8, 6]),
    HERE,
  );
});

describe('groups are traced through', () => {
  const turned = (text, ...perm) => node(`Transpose ${text}`, { perm });
  test.each([
    [
      'a split',
      '4x1 4x1 6x1',
      [node('Split a > p q', { axis: 1 }), 'Sin q > r', node('Concat r p > b', { axis: 1 })],
    ],
    [
      'a gated linear unit',
      '4x2 6x1',
      [node('Split a > p q', { axis: 1 }), 'Mul p q > r', node('Concat r r > b', { axis: 1 })],
    ],
    [
      'a channel shuffle',
      '4x2 6x1',
      ['Reshape a s > p', turned('p > q', 0, 2, 1, 3, 4), 'Reshape q t > b'],
      { s: ints([0, 2, 4, 8, 6]), t: ints([0, 8, 8, 6]) },
    ],
    [
      'a pixel shuffle and its inverse',
      '2x4 6x1',
      [
        node('DepthToSpace a > p', { blocksize: 2, mode: 'CRD' }),
        node('SpaceToDepth p > b', { blocksize: 2 }),
      ],
    ],
    [
      'a depthwise transposed convolution',
      '8x1 6x1',
      [node('ConvTranspose a t > b', { group: 8, strides: [2, 2] })],
      { t: signed(8, 1, 2, 2) },
    ],
    [
      'a grouped transposed convolution',
      '4x2 4x2 6x1',
      [node('ConvTranspose a t > b', { group: 2 })],
      { t: signed(8, 4, 2, 2) },
    ],
    ['an instance norm', '8x1 6x1', ['InstanceNormalization a s o > b'], { s: floats(8), o: signed(8) }],
    [
      'a group norm',
      '4x2 6x1',
      [node('GroupNormalization a s o > b', { num_groups: 2 })],
      { s: floats(8), o: signed(8) },
      { opset: 21, irVersion: 10 },
    ],
    [
      'a residual branch with its channels last',
      '8x1 5x1 6x1',
      [
        turned('a > p', 0, 2, 3, 1),
        'LayerNormalization p s > n',
        'MatMul n up > h',
        'Relu h > r',
        'MatMul r down > m',
        'Add m s > o',
        'Mul o s > l',
        turned('l > q', 0, 3, 1, 2),
        'Add a q > b',
      ],
      { s: floats(8), up: signed(8, 5), down: signed(5, 8) },
      { opset: 17 },
    ],
    [
      'parts that are picked along a leading axis',
      '4x2 6x1',
      [
        'Tanh a > z',
        'Reshape z s > p',
        turned('p > t', 1, 0, 2, 3, 4),
        ...['q', 'k'].map((part) => node(`Gather t ${part}i > ${part}`)),
        'Mul q k > r',
        node('Concat r r > b', { axis: 1 }),
      ],
      { s: ints([0, 2, 4, 8, 6]), qi: ints(0), ki: ints(1) },
    ],
    [
      'attention that is spelled another way',
      '4x2 6x1',
      [
        'Reshape a s > p',
        turned('p > t', 0, 1, 3, 2),
        'MatMul t p > e',
        'Tanh e > f',
        'MatMul p f > o',
        'Reshape o back > b',
      ],
      { s: ints([0, 4, 2, -1]), back: ints([0, 8, 8, 6]) },
    ],
  ])('%s', async (_, groups, middle, weights, more) => {
    const { graph } = await expectFaithful(between(middle, weights, more, ['n', 3, 8, 6]), HERE);
    expect(groupsOf(graph)).toBe(groups);
  });
});

describe('a weight that several nodes read', () => {
  test('stays one weight, and ties their channels', async () => {
    const path = between(['Conv a s o > p', 'Tanh p > q', 'Conv q s o > b'], {
      s: signed(8, 8, 1, 1),
      o: signed(8),
    });
    const { graph } = await expectFaithful(path, HERE, THERE);
    expect([countParameters(graph), groupsOf(graph)]).toEqual([24 + 64 + 8 + 48 + 12, '8x1 6x1']);
    expect(withBatchNorm(graph)).toEqual(graph);
  });

  test('is not a bias that an exporter merged because it is equal', async () => {
    const weights = {
      s: signed(12, 8, 1, 1),
      t: signed(12, 12, 1, 1),
      r: signed(8, 12, 1, 1),
      o: floats(12),
    };
    const { graph } = await expectFaithful(
      between(['Conv a s o > p', 'Conv p t o > q', 'Conv q r > b'], weights),
      HERE,
    );
    expect(groupsOf(graph)).toBe('8x1 12x1 12x1 8x1 6x1');
  });
});

test('an opaque node that mixes the examples of a fixed batch is named', async () => {
  const model = await read(fileOf([2, 4], [node('ReduceProd x > m', { axes: [0] }), 'Sub x m > y'], {}));
  expect(() => inTfjs(model, noise([2, 4]))).toThrow('"m" mixes the examples of a fixed batch of 2.');
});

describe('values have types:', () => {
  test('ids for a table', async () => {
    const nodes = [
      node('Gather table x > e'),
      node('Cast x > f', { to: 1 }),
      'Unsqueeze f last > m',
      'Mul e m > g',
      'MatMul g w > y',
    ];
    const weights = { table: signed(6, 4), w: signed(4, 2), last: ints([2]) };
    const { graph } = await expectFaithful(
      fileOf([], nodes, weights, { inputs: [input('x', ['n', 't'], 'int64')] }),
      [3, 5],
      [2, 9],
    );
    expect([opsOf(graph), groupsOf(graph)]).toEqual(['Embedding Cast Reshape Mul Gemm', '4x1']);
  });

  test('bytes for an image', async () => {
    const nodes = [node('Cast x > f', { to: 1 }), 'Div f k > g', 'Conv g u > a', 'Conv a v > y'];
    const { graph } = await expectFaithful(
      fileOf([], nodes, { ...LAYERS, k: scalar(255) }, { inputs: [input('x', MAP, 'uint8')] }),
      HERE,
      THERE,
    );
    expect([graph.inputs[0].type, groupsOf(graph)]).toEqual(['uint8', '8x1']);
  });

  test('float16, which is widened between its ends', async () => {
    const half = (tensor) => ({
      ...tensor,
      dataType: 10,
      rawData: new Uint8Array(elementsFrom(new Float32Array(tensor.rawData.buffer), 'float16').buffer),
    });
    const weights = Object.fromEntries(Object.entries(LAYERS).map(([name, tensor]) => [name, half(tensor)]));
    const path = between(['Softsign a > s', node('LRN s > b', { size: 3 })], weights, {
      inputs: [input('x', MAP, 'float16')],
    });
    const { graph } = await expectFaithful(path, HERE, THERE, 5e-3);
    expect([opsOf(graph), graph.halfOutputs]).toEqual(['Conv Softsign (LRN) Conv Tanh Conv', ['y']]);
  });
});
