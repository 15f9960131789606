import { execFileSync } from 'node:child_process';
import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { readArchitecture } from '../../src/graph/architecture.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { columnsOf, fourierTwiddles, identityTwiddles } from '../../src/graph/butterfly.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { countMacs, inferShapes } from '../../src/graph/shapes.js';
import { retarget } from '../../src/graph/transfer.js';
import { xdStarts } from '../../src/graph/weights.js';
import { joined, operationWeights, xdPlan } from '../../src/graph/xd.js';
import { valuesOf } from '../../src/graph/values.js';
import { spelled } from '../../src/onnx/spelled.js';
import { onnx } from '../../src/onnx/proto.js';
import { encodeOnnx, exportOnnx } from '../../src/onnx/write.js';
import { chosenLayers, distancesMoved, withoutXd, withXd } from '../../src/methods/xd/layers.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { forward } from '../../src/train/forward.js';
import { expectClose } from '../helpers/compare.js';
import { fixture, saved } from '../helpers/files.js';
import { importer, inTfjs, randomInputs, tensorsOf } from '../helpers/imported.js';
import { scrambledWeights } from '../helpers/models.js';
import { useTensorflow } from '../helpers/tensorflow.js';
import { need } from '../helpers/tools.js';

const { expectFaithful, inOnnxRuntime } = importer();

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

function single(input: number[], build) {
  const b = new GraphBuilder('layer');
  return deriveGraph(b.build({ y: build(b, b.input('x', input)) }));
}

/** The seed goes through 1-D and 2-D; dense, grouped, depthwise and multiplied layers; and what follows them. */
function randomConvolution(seed: number) {
  const random = new Random('convolution', seed);
  const draw = (count: number, least: number, most: number) =>
    range(count).map(() => least + random.below(most - least + 1));
  const axes = 1 + (seed % 2);
  const [group, reads, writes] = [
    [1, 3, 5],
    [2, 2, 3],
    [5, 1, 1],
    [3, 1, 2],
    [1, 1, 4],
  ][seed % 5];
  const [taps, strides, dilations, pads] = [
    draw(axes, 1, 5),
    draw(axes, 1, 3),
    draw(axes, 1, 3),
    draw(2 * axes, 0, 4),
  ];
  const sizes = draw(axes, 1, 17).map((size, axis) =>
    Math.max(size, (taps[axis] - 1) * dilations[axis] + 1 - pads[axis] - pads[axes + axis]),
  );
  return single([group * reads, ...sizes], (b, x) => {
    const filter = b.weight('filter', [group * writes, reads, ...taps]);
    const bias = seed % 3 > 0 ? [b.weight('bias', [group * writes])] : [];
    const y = b.op('Conv', [x, filter, ...bias], { strides, pads, dilations, group });
    return seed % 7 < 3 ? b.batchNorm(y) : seed % 7 < 5 ? b.op('Tanh', [y], {}) : y;
  });
}

function replaced(backbone, seed: number, noise = 0, depth = [1 + (seed % 2), 1 + (seed % 3), 1]) {
  const graph = withXd(backbone, chosenLayers(backbone, ['*']), depth);
  const starts = [...xdStarts(graph)].map(([name, values]) => {
    const shifts = new Random(seed, name).floats(values.length, -1, 1);
    return [name, values.map((value, at) => value + noise * shifts[at])];
  });
  return { graph, weights: new Map([...scrambledWeights(backbone, seed), ...starts]) };
}

test.each([2, 8, 64])('the butterflies of size %i multiply out to the DFT, or to the identity', (size) => {
  const shape = { size, depth: 2, columns: range(size) };
  const reversed = (row) =>
    parseInt([...row.toString(2).padStart(Math.log2(size), '0')].reverse().join(''), 2);
  const entries = (entry) =>
    range(size).flatMap((column) =>
      [0, 1].flatMap((part) => range(size).map((row) => entry(row, column, part))),
    );
  const dft = entries((row, column, part) =>
    (part ? Math.sin : Math.cos)((-2 * Math.PI * reversed(row) * column) / size),
  );
  expectClose(columnsOf(shape, fourierTwiddles(shape, false)), dft, 1e-6);
  expectClose(
    columnsOf(shape, fourierTwiddles(shape, true)),
    dft.map((value) => value / Math.sqrt(size)),
    1e-6,
  );
  expectClose(
    columnsOf(shape, identityTwiddles(shape)),
    entries((row, column, part) => Number(row === column && !part)),
    0,
  );
});

test.each(range(70))(
  "at its start, in tfjs and exported, it is ONNX Runtime's convolution %i",
  async (seed) => {
    const backbone = randomConvolution(seed);
    const [model, inputs] = [replaced(backbone, seed), randomInputs(backbone, 2)];
    const source = encodeOnnx({ graph: backbone, weights: model.weights });
    const [expected] = await inOnnxRuntime(source, backbone, inputs);
    expectClose(inTfjs(model, inputs)[0].values, expected, 1e-5, 'tfjs');
    expectClose((await inOnnxRuntime(exportOnnx(model), backbone, inputs))[0], expected, 1e-5, 'the export');
    expect(withoutXd(model.graph)).toEqual(backbone);
  },
);

describe.each([[[3, 6, 7]], [[3, 11]]])('on %j, whatever its filter, it can be set to', (input) => {
  const axes = input.length - 1;
  const backbone = single(input, (b, x) => b.conv(x, { channels: 3, kernel: 3 }));
  const inputs = randomInputs(backbone, 2);

  function withParts(change) {
    const { graph, weights } = replaced(backbone, 0);
    const [node] = graph.nodes;
    const [K, L, M, b, C] = operationWeights(node);
    const plan = xdPlan(node.inputs.map(inferShapes(graph)), node.attributes);
    weights.get(L).fill(0);
    weights.set(C, Float32Array.of(1, 0, 0, 0, 1, 0, 0, 0, 1));
    change(plan, weights, { K, M, b });
    return { graph, weights };
  }

  test('the identity', async () => {
    const model = withParts((plan, weights, { K, M, b }) => {
      weights.set(K, joined(plan.K.map(identityTwiddles))).set(M, joined(plan.M.map(identityTwiddles)));
      weights.get(b).fill(1, 0, plan.frequencies);
    });
    expectClose((await expectFaithful(encodeOnnx(model), model, inputs))[0], inputs[0].values, 1e-6);
  });

  test('average pooling', async () => {
    // The transform of a window of three is real: (1 + 2 cos θ) / 3 along each axis.
    const model = withParts((plan, weights, { b }) => {
      const responses = plan.M.map((axis) => {
        const cosines = columnsOf({ ...axis, columns: [1] }, fourierTwiddles(axis, false)).slice(
          0,
          axis.size,
        );
        return Array.from(cosines, (cosine) => (1 + 2 * cosine) / 3);
      });
      weights.get(b).set(responses.reduce((all, own) => all.flatMap((u) => own.map((v) => u * v))));
    });
    const window = {
      kernel_shape: Array(axes).fill(3),
      strides: Array(axes).fill(1),
      pads: Array(2 * axes).fill(1),
    };
    const graph = single(input, (b, x) => b.op('AveragePool', [x], window));
    const [pooled] = await inOnnxRuntime(encodeOnnx({ graph, weights: new Map() }), graph, inputs);
    expectClose((await expectFaithful(encodeOnnx(model), model, inputs))[0], pooled, 1e-6);
  });
});

describe('away from the convolution', () => {
  const modelOf = (seed) => replaced(randomConvolution(seed), seed, 0.1);

  test.each(range(20))('export %i matches tfjs in ONNX Runtime', async (seed) => {
    const model = modelOf(seed);
    const inputs = randomInputs(model.graph, 3);
    const [outputs] = await expectFaithful(encodeOnnx(model), model, inputs);
    const [atStart] = inTfjs(replaced(randomConvolution(seed), seed), inputs);
    expect(Math.max(...outputs.map((value, at) => Math.abs(value - atStart.values[at])))).toBeGreaterThan(
      0.01,
    );
  });

  test('the exports hold only standard ops, and pass the official checker', ({ skip }) => {
    const files = range(10).map((seed) => exportOnnx(modelOf(seed)));
    const ops = files.flatMap((bytes) =>
      onnx.ModelProto.decode(bytes).graph.node.map(({ opType }) => opType),
    );
    expect([...new Set(ops)].sort()).toEqual([
      'Add',
      'BatchNormalization',
      'MatMul',
      'Mul',
      'Reshape',
      'Slice',
      'Tanh',
      'Transpose',
    ]);
    const script = 'import sys, onnx\nfor p in sys.argv[1:]: onnx.checker.check_model(onnx.load(p), True)';
    const paths = files.map((bytes) => saved('xd.onnx', bytes));
    execFileSync(need('ONNX for Python', skip), ['-c', script, ...paths], { stdio: 'pipe' });
  });

  test.each(range(10))('the MACs of %i are those of its exported products', (seed) => {
    const { graph } = modelOf(seed);
    const network = spelled(graph);
    const values = valuesOf(network);
    const macs = network.nodes.map(({ attributes }) => {
      const { opType, input, output } = attributes.proto;
      const each = opType === 'MatMul' ? values.get(input[0]).shape.at(-1) : Number(opType === 'Mul');
      return each * product(values.get(output[0]).shape);
    });
    expect(countMacs(graph)).toBe(sum(macs));
  });

  function derivatives(model) {
    return tf.tidy(() => {
      const { weights, inputs } = tensorsOf(model, randomInputs(model.graph, 2));
      const [, ...names] = model.graph.nodes[0].inputs;
      const loss = (x, ...own) => {
        const values = new Map([...weights, ...names.map((name, index) => [name, own[index]])]);
        const [y] = forward(model.graph, values, [x], { statistics: 'stored' });
        return tf.sum(tf.mul(y, tf.tensor(new Random('loss').floats(y.size, -1, 1), y.shape)));
      };
      const tensors = [inputs[0], ...names.map((name) => weights.get(name))];
      return tf
        .grads(loss)(tensors)
        .map((gradient, index) => {
          const direction = tf.tensor(
            new Random('direction', index).floats(gradient.size, -1, 1),
            gradient.shape,
          );
          const at = (step) =>
            loss(...tensors.with(index, tf.add(tensors[index], tf.mul(direction, step)))).dataSync()[0];
          return [tf.sum(tf.mul(gradient, direction)).dataSync()[0], (at(1e-3) - at(-1e-3)) / 2e-3];
        });
    });
  }

  test.each(range(10))('the gradients of %i equal finite differences, for each input', (seed) => {
    for (const [exact, numerical] of derivatives(modelOf(seed))) expectClose([exact], [numerical], 5e-3);
  });

  test('tfjs-node gives the same gradients', async ({ skip }) => {
    const exact = () => [0, 1, 2, 7].flatMap((seed) => derivatives(modelOf(seed)).map(([value]) => value));
    const [expected, builtin] = [exact(), tf.getBackend()];
    await useTensorflow(skip);
    try {
      expectClose(exact(), expected);
    } finally {
      await tf.setBackend(builtin);
    }
  });
});

test('the distance moved is 0 at the start, and 1 where every parameter is doubled', () => {
  const { graph, weights } = replaced(randomConvolution(0), 0);
  const doubled = new Map([...weights].map(([name, values]) => [name, values.map((value) => 2 * value)]));
  expect([weights, doubled].flatMap((each) => [...distancesMoved(graph, each).values()])).toEqual([0, 1]);
});

test('a learned operation is not fitted to inputs of another size', () => {
  const backbone = single([1, 8, 8], (b, x) =>
    b.linear(b.op('Flatten', [b.conv(x, { channels: 2, kernel: 3 })], {}), 3),
  );
  const architecture = { choices: {}, graph: replaced(backbone, 0).graph };
  expect(() => retarget(architecture, { input: [1, 9, 9], classes: 3 }, new Random(0))).toThrow(
    'its operation was learned for inputs of 1x1x8x8',
  );
});

test('the twiddles in an architecture of version 3 still mean the convolution that they were stored as', () => {
  const { graph, constants } = readArchitecture(fixture('v5/xd-architecture.json'));
  const backbone = withoutXd(graph);
  const [weights, inputs] = [
    new Map([...scrambledWeights(backbone, 0), ...constants]),
    randomInputs(graph, 2),
  ];
  const own = new Map([...weights].filter(([name]) => name in backbone.weights));
  expectClose(
    inTfjs({ graph, weights }, inputs)[0].values,
    inTfjs({ graph: backbone, weights: own }, inputs)[0].values,
    1e-5,
  );
});
