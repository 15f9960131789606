/** An architecture that comes from a user's model, trained on other data. */
import { expect, test } from 'vitest';
import { GraphBuilder } from '../../src/graph/builder.js';
import { constantsOf } from '../../src/graph/weights.js';
import { train } from '../../src/index.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { importModel } from '../../src/runtime/import.js';
import { imageShapeOf, inputShapeLike } from '../../src/train/task.js';
import { hastyProfile, saved, scratch, stripesFolder } from '../helpers/files.js';
import { scrambledWeights } from '../helpers/models.js';

test('keeps its constants and its layout', async () => {
  const b = new GraphBuilder('channels last');
  const image = b.op('Transpose', [b.input('image', [8, 8, 1])], { perm: [0, 3, 1, 2] });
  const hidden = b.op('Relu', [b.conv(image, { channels: 8, kernel: 3 })], {});
  const scaled = b.op('Tanh', [b.op('Mul', [hidden, b.weight('gain', [1, 1, 1, 1])], {})], {});
  const graph = b.build({ y: b.linear(b.op('Flatten', [b.op('GlobalAveragePool', [scaled], {})], {}), 3) });
  const weights = scrambledWeights(graph, 0);
  for (const values of constantsOf(graph, weights).values()) values.fill(0.375);

  const run = (architecture, classes) =>
    train({
      architecture,
      data: stripesFolder({ classes }),
      profile: hastyProfile(),
      epochs: 0,
      out: scratch('run'),
    });
  const { files } = await run(saved('own.onnx', exportOnnx({ graph, weights })), 3);
  const moved = await importModel((await run(files.architecture, 2)).files.model);
  expect(moved.graph.inputs[0].shape).toEqual([1, 8, 8, 1]);
  expect([...constantsOf(moved.graph, moved.weights).values()].map(String)).toEqual(['0.375']);
});

test.each([
  [
    [1, 3, 32, 32],
    [1, 12, 16],
  ],
  [
    [1, 32, 32, 3],
    [1, 12, 16],
  ],
  [
    [1, 2, 100],
    [3, 1, 60],
  ],
  [
    [1, 12, 100],
    [1, 9, 60],
  ],
])('an input laid out as %j can be shaped for images of %j', (input, image) => {
  const shape = inputShapeLike(input, image);
  expect([shape.length + 1, imageShapeOf([1, ...shape])]).toEqual([input.length, image]);
});
