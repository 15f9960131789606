import { readFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { networkSchema } from '../../src/graph/ir.js';
import { readOnnxFile } from '../../src/onnx/file.js';
import { declaredDims } from '../../src/onnx/signature.js';
import { encodeOnnx } from '../../src/onnx/write.js';
import { importModel } from '../../src/runtime/import.js';
import { runnableModel } from '../../src/runtime/runnable.js';
import { InputError } from '../../src/support/errors.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { forward } from '../../src/train/forward.js';
import { expectClose } from '../helpers/compare.js';
import { saved } from '../helpers/files.js';
import { IMPORTABLE, signed } from '../helpers/importable.js';
import { importer, inTfjs, randomInputs, tensorsOf } from '../helpers/imported.js';
import { HAS_TENSORFLOW, useTensorflow } from '../helpers/tensorflow.js';
import { input, ints, modelFile, node } from '../helpers/onnx-models.js';

const { read, expectFaithful } = importer();
const useBuiltin = () => selectBackend({ backend: 'builtin', threads: 2 }, ignoreProgress);

/** Compares the gradient of each input and weight with central differences, along a random direction. */
function expectGradients(model, given) {
  tf.tidy(() => {
    const { weights, inputs } = tensorsOf(model, given);
    const noise = ({ size, shape }, ...stream) => tf.tensor(new Random(...stream).floats(size, -1, 1), shape);
    const products = (...all) => {
      const named = new Map([...weights.keys()].map((name, i) => [name, all[inputs.length + i]]));
      const outputs = forward(model.graph, named, all.slice(0, inputs.length), { statistics: 'stored' });
      return tf.concat(outputs.map((y, i) => tf.reshape(tf.mul(y, noise(y, 'output', i)), [-1])));
    };
    const points = [...inputs, ...weights.values()];
    tf.grads((...all) => tf.sum(products(...all)))(points).forEach((gradient, i) => {
      const [direction, step] = [noise(gradient, 'direction', i), 3e-4];
      const at = (sign) => products(...points.with(i, tf.add(points[i], tf.mul(direction, sign * step))));
      const slope = tf.sum(tf.sub(at(1), at(-1))).dataSync()[0] / (2 * step);
      const terms = tf.mul(gradient, direction);
      const scale = Math.sqrt(tf.sum(tf.square(terms)).dataSync()[0]);
      expect(Math.abs(tf.sum(terms).dataSync()[0] - slope), `gradient ${i}`).toBeLessThan(
        0.03 * scale + 0.01,
      );
    });
  });
}

describe("an import has ONNX Runtime's outputs, and the gradients of finite differences on both backends", () => {
  test.each(IMPORTABLE)('$name', async ({ ops, ...content }) => {
    const path = modelFile(content);
    const model = await read(path);
    const { graph } = model;
    expect(graph.nodes.map(({ op }) => op)).toEqual(
      ops?.split(' ') ?? content.nodes.map(({ opType }) => opType),
    );
    expect(model.notes).toEqual([]);
    expect(networkSchema.parse(JSON.parse(JSON.stringify(graph)))).toEqual(graph);
    const stored = graph.nodes.flatMap(({ inputs }) => inputs).filter((name) => name in graph.weights);
    expect([...new Set(stored)].sort()).toEqual([...model.weights.keys()].sort());

    const inputs = randomInputs(graph, 4);
    await useBuiltin();
    const expected = await expectFaithful(readFileSync(path), model, inputs);
    expectGradients(model, inputs);
    if (!HAS_TENSORFLOW) return;
    await useTensorflow();
    inTfjs(model, inputs).forEach(({ values }, i) => expectClose(values, expected[i]));
    expectGradients(model, inputs);
  });
});

describe('declared dimensions', () => {
  beforeAll(useBuiltin);
  const written = (model) => {
    const { graph } = readOnnxFile(saved('model.onnx', encodeOnnx(model)));
    return [...graph.input, ...graph.output].map((info) => [info.name, ...declaredDims(info)]);
  };
  const free = (nodes, weights, output = 'y') =>
    modelFile({ inputs: [input('x', ['n', 3, 'h', ''])], nodes, weights, outputs: [output] });

  test('stay free where the graph holds at other sizes', async () => {
    const nodes = [node('Conv x w > a', { strides: [2, 2] }), node('Reshape a s > y')];
    const path = free(nodes, { w: signed(4, 3, 3, 3), s: ints([0, 4, -1]) }, input('y', ['n', 4, 'cells']));
    const model = await importModel(path, ['x=1x3x8x8']);
    expect(model.notes).toEqual([]);
    expect(written(model)).toEqual([
      ['x', 'n', 3, 'h', ''],
      ['y', 'n', 4, 'cells'],
    ]);
    await expectFaithful(
      readFileSync(path),
      model,
      randomInputs({ inputs: [{ name: 'x', shape: [1, 3, 13, 6] }] }, 2),
    );
  });

  test('are pinned, with a note, where a linear layer depends on them', async () => {
    const nodes = [node('Flatten x > a'), node('MatMul a w > y')];
    const model = await read(free(nodes, { w: signed(192, 2) }), ['x=1x3x8x8']);
    expect(model.notes).toEqual([expect.stringContaining('fixes x to 3x8x8')]);
    expect(written(model)).toEqual([
      ['x', 'n', 3, 8, 8],
      ['y', '', 2],
    ]);
  });

  test('a free batch is pinned where a shape holds it', async () => {
    const path = modelFile({
      inputs: [input('x', ['n', 3, 2])],
      nodes: [node('Reshape x s > y')],
      weights: { s: ints([1, -1]) },
    });
    const model = await read(path);
    expect(model.notes).toEqual([expect.stringContaining('fixes it at 1')]);
    expect(written(model)).toEqual([
      ['x', 1, 3, 2],
      ['y', 1, 6],
    ]);
  });

  test('a fixed batch stays, whatever a profile asks for', async () => {
    const model = await read(modelFile({ inputs: [input('x', [4, 3])], nodes: [node('Tanh x > y')] }));
    expect(model.graph.inputs[0].shape).toEqual([1, 3]);
    expect(written(model)).toEqual([
      ['x', 4, 3],
      ['y', 4, 3],
    ]);
    expect(runnableModel(model, 2).inputs[0].shape).toEqual([4, 3]);
  });
});

describe('what blocks training is named', () => {
  const inputs = [input('x', ['n', 4, 6, 6])];

  test.each([
    [node('Concat x x > y', { axis: 0 }), {}, 'The output "y" does not have the batch as its first axis'],
    [
      node('Reshape x s > y'),
      { s: ints([-1, 6]) },
      'The output "y" does not have the batch as its first axis',
    ],
    [node('Shape x > y'), {}, 'The output "y" does not have the batch as its first axis'],
    [node('NonZero x > y'), {}, 'The size of what "y" gives depends on the data'],
    [node('SplitToSequence x > y'), {}, '"y" is no tensor'],
  ])('for one node (%#)', async (only, weights, message) => {
    const error = await read(modelFile({ inputs, nodes: [only], weights })).catch((e) => e);
    expect(error).toBeInstanceOf(InputError);
    expect(error.message).toContain(message);
  });

  test('for a fixed batch that leaves the first axis', async () => {
    const swap = (text) => node(text, { perm: [1, 0, 2] });
    const nodes = [swap('Transpose x > a'), node('Tanh a > b'), swap('Transpose b > y')];
    await expect(read(modelFile({ inputs: [input('x', [2, 4, 6])], nodes }))).rejects.toThrow(
      '"a" moves a fixed batch of 2 off the first axis',
    );
  });
});
