import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { FreeDimensions } from '../../src/onnx/inputs.js';
import { floatTensor } from '../../src/onnx/proto.js';
import { scoresOf, steppedValues } from '../../src/onnx/traits.js';
import { opened, referenceOutputs, withNoise } from '../../src/deploy/reference.js';
import { checkOn } from '../../src/deploy/targets.js';
import { Inspection } from '../../src/runtime/inspection.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { withTarget } from '../../src/runtime/target.js';
import { exported, runNode, withPackages } from '../helpers/bundles.js';
import { hastyProfile } from '../helpers/files.js';
import { signed } from '../helpers/importable.js';
import { input, ints, modelBytes, modelFile, node } from '../helpers/onnx-models.js';

const fileOf = (model) => opened('model', modelBytes(model)).file;

test('the example reads float16 outputs as numbers', async () => {
  const model = modelFile({
    inputs: [input('x', [1, 64])],
    nodes: [node('Cast x > y', { to: 10 })],
    outputs: [input('y', [1, 64], 'float16')],
  });
  const out = withPackages((await exported({ model })).out);
  const path = join(out, 'sample-output-0.bin');
  const bits = new Uint16Array(new Uint8Array(readFileSync(path)).buffer);
  const statusWith = async (change) => {
    writeFileSync(path, bits.map(change));
    return (await runNode(join(out, 'example-node.mjs'))).status;
  };
  // The last bit of every value is rounding, but the exponent of one is not.
  expect(await statusWith((value) => value ^ 1)).toBe(0);
  expect(await statusWith((value, at) => (at === 1 ? value + 4096 : value))).toBe(1);
});

describe('outputs behind a step', () => {
  const picture = {
    inputs: [input('x', [1, 16, 96, 96])],
    nodes: [
      node('Conv x w > a'),
      node('Sigmoid a > b'),
      node('Mul b scale > c'),
      node('Cast c > y', { to: 4 }),
    ],
    weights: { w: signed(16, 16, 3, 3), scale: floatTensor([], [65535]) },
    outputs: [input('y', [1, 16, 94, 94], 'uint16')],
  };

  test('are exported though rounding moves some of their values', async () => {
    const result = await exported({
      model: modelFile(picture),
      profile: [hastyProfile(), hastyProfile('wasm')],
    });
    expect(result.warnings).toMatch(/by 1, where 0 is allowed. It follows a threshold or a cast/);
    expect(result.sample.outputs).toEqual([]);
  });

  test('still fail on a target that computes something else', async () => {
    const model = opened('model', modelBytes(picture));
    const inputs = withNoise([{ name: 'x', type: 'float32', shape: [1, 16, 96, 96] }], 0);
    const outputs = await Inspection.with(new FreeDimensions(), (inspection) =>
      referenceOutputs(inspection, model.file, inputs),
    );
    await withTarget(loadProfile('cpu'), async (target) => {
      const run = async (...args) => ({ y: (await target.run(...args)).y.map((value) => 0.8 * value) });
      await expect(
        checkOn({ ...target, run }, { ...model, feeds: inputs }, [{ inputs, outputs }], () => {}),
      ).rejects.toThrow('No bundle was written');
    });
  });

  test.each([
    [true, [node('Greater x x > y')]],
    [true, [node('Round x > a'), node('Neg a > y')]],
    [true, [node('Gather w tokens > a'), node('MatMul a w > b'), node('Sign b > y')]],
    [false, [node('Cast x > y', { to: 10 })]],
    [false, [node('Equal tokens tokens > a'), node('Where a x x > y')]],
    [false, [node('Shape x > a'), node('Cast a > b', { to: 7 }), node('Reshape x b > y')]],
  ])('are told from others (%#)', (isStepped, nodes) => {
    const inputs = [input('x', [1, 4]), input('tokens', [1, 4], 'int64')];
    expect(steppedValues(fileOf({ inputs, nodes, weights: { w: signed(4, 4) } })).has('y')).toBe(isStepped);
  });
});

test.each([
  ['logits', [node('MatMul x w > a'), node('Add a w > y')]],
  ['logits', [node('Relu x > a'), node('GlobalAveragePool a > b'), node('Flatten b > y')]],
  ['probabilities', [node('Softmax x > a'), node('GlobalAveragePool a > y')]],
  ['probabilities', [node('Softmax x > a'), node('Sigmoid x > b'), node('Mean a b > y')]],
  ['log-probabilities', [node('LogSoftmax x > a'), node('Flatten a > y')]],
  [undefined, [node('Softmax x > a'), node('Mul a w > b'), node('Add b b > y')]],
  [undefined, [node('LogSoftmax x > a'), node('ReduceMean a > y')]],
  [undefined, [node('Tanh x > y')]],
])('scores are %s by the last ops (%#)', (scores, nodes) => {
  const file = fileOf({ inputs: [input('x', [1, 4])], nodes, weights: { w: signed(4, 4) } });
  expect(scoresOf(file, 'y')).toBe(scores);
});

test('a batch that is declared free is tried when it is asked for', async () => {
  const reshaping = (shape) =>
    modelFile({
      inputs: [input('x', ['n', 2, 3])],
      nodes: [node('Reshape x shape > a'), node('Sin a > y')],
      weights: { shape: ints(shape) },
    });
  expect((await exported({ model: reshaping([-1, 6]), batch: 'free' })).batch).toBe('free');
  await expect(exported({ model: reshaping([1, 6]), batch: 'free' })).rejects.toThrow('a free batch');
});

test("the model's own opset comes with the IR version of its age", async () => {
  const model = modelFile({ irVersion: 10, inputs: [input('x', [1, 3])], nodes: [node('Sin x > y')] });
  expect((await exported({ model, opset: 13 })).versions.onnxIr).toBe(7);
});

test('the sample is an input that the model is known to take', async () => {
  const model = modelFile({
    opset: 17,
    inputs: [input('lower', []), input('upper', [])],
    nodes: [node('MelWeightMatrix bins length rate lower upper > y')],
    weights: { bins: ints(1), length: ints(2), rate: ints(1) },
  });
  const { sample, out } = await exported({ model });
  const [lower, upper] = sample.inputs.map(({ file }) => readFileSync(join(out, file)).readFloatLE());
  expect(lower).toBeLessThanOrEqual(upper);
});
