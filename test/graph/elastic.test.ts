import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { smallerResolutions } from '../../src/graph/elastic.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { expectClose } from '../helpers/compare.js';
import { residualNetwork } from '../helpers/costs.js';
import { importer, inTfjs, randomInputs } from '../helpers/imported.js';
import { scrambledWeights } from '../helpers/models.js';

const { inOnnxRuntime, expectFaithful } = importer();
const modelOf = (graph) => ({ graph, weights: scrambledWeights(graph, 0) });
const sizesOf = (model, isDropIn) =>
  smallerResolutions(model, { isDropIn }).map(({ size }) => size.join('x'));

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** Channels last at its input, with patches of 4 and a position embedding. */
function patchNetwork() {
  const b = new GraphBuilder('patches');
  const image = b.op('Transpose', [b.input('image', [48, 48, 3])], { perm: [0, 3, 1, 2] });
  const window = { strides: [4, 4], pads: [0, 0, 0, 0], dilations: [1, 1], group: 1 };
  const map = b.op('Conv', [image, b.weight('filter', [8, 3, 4, 4])], window);
  const tokens = b.op('Transpose', [b.op('Reshape', [map], { shape: [0, 8, 144] })], { perm: [0, 2, 1] });
  const placed = b.op('Tanh', [b.op('Add', [tokens, b.weight('places', [1, 144, 8])], {})], {});
  return b.build({ y: b.linear(b.op('Reduce', [placed], { kind: 'Mean', axes: [1], keepdims: false }), 3) });
}

test('sizes go down in steps of the stride', () => {
  expect(sizesOf(modelOf(patchNetwork()), true)).toEqual(
    [44, 40, 36, 32, 28, 24, 20].map((side) => `${side}x${side}`),
  );
});

test('a drop-in takes the same input, and at half the size computes what the small model does on means of 2x2', async () => {
  const model = modelOf(patchNetwork());
  const [dropIn, small] = [true, false].map((isDropIn) =>
    smallerResolutions(model, { isDropIn }).find(({ size }) => size[0] === 24),
  );
  expect(dropIn.graph.inputs).toEqual(model.graph.inputs);
  const [input] = randomInputs(model.graph, 1);
  const means = Float32Array.from(range(24 * 24 * 3), (at) => {
    const corner = (2 * Math.floor(at / 72) * 48 + 2 * (Math.floor(at / 3) % 24)) * 3 + (at % 3);
    return [0, 3, 144, 147].reduce((total, step) => total + input.values[corner + step] / 4, 0);
  });
  const [given] = await expectFaithful(exportOnnx(dropIn), dropIn, [input]);
  expectClose(given, inTfjs(small, [{ shape: [1, 24, 24, 3], values: means }])[0].values, 1e-4);
});

test('a model that took any size still does', async () => {
  const signature = { input: ['batch', 1, 'height', 'width'], logits: ['batch', 3] };
  const [dropIn] = smallerResolutions(modelOf({ ...residualNetwork({ side: 24 }), signature }), {
    isDropIn: true,
  });
  const other = { shape: [1, 1, 31, 40], values: new Float32Array(31 * 40) };
  expect((await inOnnxRuntime(exportOnnx(dropIn), dropIn.graph, [other]))[0]).toHaveLength(3);
  const free = { image: ['batch', 'height', 'width', 3], y: ['batch', 3] };
  expect(sizesOf(modelOf({ ...patchNetwork(), signature: free }), true)).toEqual([]);
});

test('a map as an output rules out a drop-in, and a head on the whole map any other size', () => {
  const networkOf = (end) => {
    const b = new GraphBuilder('map');
    return modelOf(
      b.build({ y: end(b, b.conv(b.input('x', [3, 16, 16]), { channels: 4, kernel: 3, stride: 2 })) }),
    );
  };
  const dense = networkOf((_, map) => map);
  expect([sizesOf(dense, true).length, sizesOf(dense, false).length > 0]).toEqual([0, true]);
  expect(
    sizesOf(
      networkOf((b, map) => b.linear(b.op('Flatten', [map], {}), 2)),
      false,
    ),
  ).toEqual([]);
});
