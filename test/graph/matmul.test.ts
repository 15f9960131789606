import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { channelsOf } from '../../src/graph/channels.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { countMacs } from '../../src/graph/shapes.js';
import { onnx } from '../../src/onnx/proto.js';
import { encodeOnnx } from '../../src/onnx/write.js';
import { importer, randomInputs } from '../helpers/imported.js';
import { scrambledWeights } from '../helpers/models.js';

const { expectFaithful } = importer();

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }));

function network(input: number[], matrix: number[], axes: number[]) {
  const b = new GraphBuilder('lines');
  const [x, weight] = [b.conv(b.input('input', input), { channels: 5 }), b.weight('matrix', matrix)];
  return deriveGraph(b.build({ y: axes.reduce((y, axis) => b.op('MatMul', [y, weight], { axis }), x) }));
}

test.each([
  { input: [2, 6, 7], matrix: [4, 6], axes: [2] },
  { input: [2, 6, 7], matrix: [9, 7], axes: [3] },
  { input: [2, 6, 6], matrix: [3, 6], axes: [3, 2] },
  { input: [2, 1, 1], matrix: [1, 1], axes: [2, 3] },
  { input: [2, 11], matrix: [5, 11], axes: [2] },
])('MatMul along $axes of $input is one ONNX MatMul each', async ({ input, matrix, axes }) => {
  const graph = network(input, matrix, axes);
  const model = { graph, weights: scrambledWeights(graph, 0) };
  const bytes = encodeOnnx(model);
  const ops = onnx.ModelProto.decode(bytes).graph.node.map(({ opType }) => opType);
  expect(ops).toEqual(['Conv', ...axes.map(() => 'MatMul')]);
  await expectFaithful(bytes, model, randomInputs(graph, 3));
});

test('MatMul counts its products, has no channels in its matrix, and names a matrix that does not fit', () => {
  const graph = network([2, 6, 7], [5, 6], [2]);
  expect(countMacs(graph)).toBe(5 * 2 * 6 * 7 + 5 * 7 * 5 * 6);
  expect(channelsOf(graph).gatesOf('matrix', 0)).toBeUndefined();
  expect(() => network([2, 6, 7], [5, 6], [3])).toThrow('expected a matrix of shape 5x7, found 5x6');
});
