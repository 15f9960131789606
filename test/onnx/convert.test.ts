import { expect, test } from 'vitest';
import { flushDenormals } from '../../src/onnx/denormals.js';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { floatTensor, onnx } from '../../src/onnx/proto.js';
import { atBatch, atOpset } from '../../src/deploy/convert.js';
import { numbersOf, opened, referenceOutputs, withNoise } from '../../src/deploy/reference.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { InputError } from '../../src/support/errors.js';
import { expectOfficiallyValid } from '../helpers/bundles.js';
import { saved } from '../helpers/files.js';
import { signed } from '../helpers/importable.js';
import { floats, graphOf, held, input, ints, modelBytes, node } from '../helpers/onnx-models.js';

const inspection = held((use) => Inspection.with(new FreeDimensions(), use));
const { FLOAT, FLOATS, TENSOR } = onnx.AttributeProto.AttributeType;

function withFloats(made, values) {
  for (const [name, f] of Object.entries(values))
    made.attribute.push(Array.isArray(f) ? { name, type: FLOATS, floats: f } : { name, type: FLOAT, f });
  return made;
}

/** `x` has both signs. */
function modelOf({ nodes, rank = 4, batch = 1, weights = {}, ...rest }) {
  const content = modelBytes({
    inputs: [input('pixels', [batch, 4, 6, 6])],
    nodes: [node('Mul pixels signs > x'), ...nodes],
    weights: { signs: signed(4, 6, 6), ...weights },
    outputs: [input('y', ['a', 'b', 'c', 'd'].slice(0, rank))],
    ...rest,
  });
  const model = opened('test.onnx', content);
  return { ...model, difference: 0, feeds: new FreeDimensions().inputsOf(model.file) };
}

async function valuesOf({ file, feeds }) {
  return numbersOf((await referenceOutputs(inspection.value, file, withNoise(feeds, 7))).y);
}

const branch = (op) =>
  graphOf({ nodes: [node(`${op} x > ${op}ed`)], outputs: [input(`${op}ed`, [1, 4, 6, 6])] });

const CONVERTIBLE = {
  'bounds and pads as attributes': {
    opset: 7,
    nodes: [
      withFloats(node('Clip x > a'), { min: -0.1 }),
      withFloats(node('Pad a > b', { pads: [0, 0, 1, 1, 0, 0, 1, 1] }), { value: 2 }),
      withFloats(node('Upsample b > c', { mode: 'linear' }), { scales: [1, 1, 2, 2] }),
      node('Slice c > d', { starts: [1], ends: [3], axes: [1] }),
      node('BatchNormalization d v v v v > e', { spatial: 1 }),
      withFloats(node('Dropout e > f'), { ratio: 0.5 }),
      node('TopK f > y indices', { k: 3 }),
    ],
    weights: { v: floats(2) },
  },
  'a softmax over several axes': {
    opset: 11,
    nodes: [
      node('Softmax x > a'),
      node('Split a > b c', { axis: 1, split: [1, 3] }),
      node('ReduceSum c > d', { axes: [1] }),
      node('Squeeze d > e', { axes: [1] }),
      node('Unsqueeze e > y', { axes: [0] }),
    ],
  },
  'HardSwish in a branch': {
    opset: 14,
    nodes: [node('If yes > y', { then_branch: branch('HardSwish'), else_branch: branch('Relu') })],
    weights: { yes: { dataType: 9, int32Data: [1] } },
  },
  'a layer norm and part of a shape': {
    opset: 17,
    nodes: [
      node('LayerNormalization x w w > a', { axis: -2 }),
      node('Shape a > s', { start: 1 }),
      node('Reshape a s > y', { allowzero: 0 }),
    ],
    weights: { w: signed(6, 6) },
    rank: 3,
  },
  'newer ops, and axes as inputs': {
    opset: 20,
    irVersion: 9,
    nodes: [
      node('Gelu x > a'),
      node('Mish a > b'),
      node('Split b > c d', { axis: 1, num_outputs: 2 }),
      node('ReduceMean d axes > y'),
    ],
    weights: { axes: ints([2]) },
  },
};

test('models of opsets 7 to 20 compute the same in 13 to 17, and pass the official checker', async ({
  skip,
}) => {
  const files = [];
  for (const [name, spec] of Object.entries(CONVERTIBLE)) {
    const model = modelOf(spec);
    const expected = await valuesOf(model);
    for (const opset of [13, 14, 15, 16, 17]) {
      const converted = await atOpset(inspection.value, model, opset);
      expect(converted.file.opsets, name).toEqual({ '': opset });
      expect([...(await valuesOf(converted))], name).toEqual(
        [...expected].map((value) => expect.closeTo(value, 4)),
      );
      files.push(saved('model.onnx', converted.content));
    }
  }
  expectOfficiallyValid(files, skip);
});

test.each([
  [{ opset: 14, nodes: [node('Trilu x > y')] }, /from opset 14 to 13: that opset has no Trilu/],
  [{ opset: 20, nodes: [node('Gelu x > y', { approximate: 'tanh' })] }, /"y", its approximate is tanh/],
  [{ opset: 6, nodes: [node('Relu x > y')] }, /only opsets 7 to/],
])('what an opset cannot say is refused: %#', async (spec, message) => {
  const error = await atOpset(inspection.value, modelOf(spec), 13).catch((error) => error);
  expect(error).toBeInstanceOf(InputError);
  expect(error.message).toMatch(message);
});

test('a batch that is written into a reshape is set free, or to another size', async () => {
  const nodes = [node('LRN x > a', { size: 3 }), node('Reshape a flat > y')];
  const model = modelOf({ nodes, weights: { flat: ints([1, -1]) }, rank: 2 });
  const fixed = await atBatch(inspection.value, model, 5);
  expect(await valuesOf(fixed)).toHaveLength(5 * 144);
  expect((await valuesOf(fixed)).subarray(0, 144)).toEqual(await valuesOf(model));
  const free = await atBatch(inspection.value, fixed, 'free');
  expect(await valuesOf({ ...free, feeds: fixed.feeds })).toEqual(await valuesOf(fixed));
});

test.each([
  [node('Softmax x > y', { axis: 0 }), /outputs would change/],
  [node('Transpose x > y', { perm: [1, 0, 2, 3] }), /"y" does not have the batch as its first axis/],
  [node('ReduceMax x > y', { axes: [0] }), /other shapes/],
])('a model that mixes the rows of a batch keeps its own: %#', async (last, message) => {
  await expect(atBatch(inspection.value, modelOf({ nodes: [last] }), 'free')).rejects.toThrow(message);
});

test('denormals are flushed wherever a tensor is stored, and nothing else changes', () => {
  const fileWith = (small, smallDouble) => {
    const values = [small, 1.2e-38, -3, Infinity];
    const constant = {
      ...node('Constant > c'),
      attribute: [{ name: 'value', type: TENSOR, t: { dims: [4], dataType: 1, floatData: values } }],
    };
    const body = graphOf({ nodes: [constant], weights: { inner: floatTensor([4], values) } });
    return modelBytes({
      nodes: [node('If x > y', { then_branch: body })],
      functions: [{ name: 'f', node: [constant] }],
      sparse: [{ values: floatTensor([4], values) }],
      weights: {
        raw: floatTensor([4], values),
        doubles: { dims: [2], dataType: 11, doubleData: [smallDouble, 1e-40] },
        guard: floatTensor([], [1e-40]),
        integers: { dims: [1], dataType: 6, rawData: Buffer.from([1, 0, 0, 0]) },
      },
    });
  };
  expect(flushDenormals(fileWith(1.1e-38, 1e-310))).toEqual(fileWith(0, 0));
});
