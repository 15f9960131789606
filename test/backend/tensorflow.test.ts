/** tfjs-node's engine: what a step asks of the device, and its own forms of ops against the built-in backend's. */
import * as tf from '@tensorflow/tfjs';
import { beforeEach, describe, expect, test } from 'vitest';
import { gradientsOf } from '../../src/backend/gradients.js';
import * as ops from '../../src/backend/ops.js';
import { selectBackend } from '../../src/backend/select.js';
import { randomAssignment } from '../../src/graph/derive.js';
import { buildArchitecture, buildSpace } from '../../src/spaces/registry.js';
import { product, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { distilledError } from '../../src/train/distillation.js';
import { inputTensors } from '../../src/train/feed.js';
import { CLASSIFICATION, inputsOf } from '../../src/train/task.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { randomBatch, scrambledWeights } from '../helpers/models.js';
import { traffic, useTensorflow } from '../helpers/tensorflow.js';

beforeEach(({ skip }) => useTensorflow(skip));

const drawn = (shape, ...stream) => tf.tensor(new Random(...stream).floats(product(shape), -1, 1), shape);

/** `work` gives lists of numbers. */
async function expectAsBuiltin(work, tolerance = 2e-5) {
  const found = tf.tidy(work);
  await selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress);
  const expected = tf.tidy(work);
  expect(found.length).toBe(expected.length);
  found.forEach((values, at) => expectClose(values, expected[at], tolerance, `result ${at}`));
}

/** The output, and the gradient by each input of its product with a random tensor. */
function derivatives(shapes, run) {
  const inputs = shapes.map((shape, at) => drawn(shape, 'input', at));
  const y = run(...inputs);
  const { grads } = gradientsOf(() => tf.sum(tf.mul(run(...inputs), drawn(y.shape, 'pull'))), inputs);
  return ops.read([y, ...grads]);
}

describe('a training step', () => {
  const problem = { input: [1, 8, 8], classes: 3 };
  const graph = buildArchitecture('reference-28', problem);
  const weights = scrambledWeights(graph, 0);
  const batch = randomBatch(graph, 4, new Random(0));
  const trainerOf = (subject, task = CLASSIFICATION, optimizer = 'sgd') =>
    new Trainer(
      subject,
      { weights: scrambledWeights(subject, 1), optimizer: new Map() },
      { optimizer, momentum: 0.9, weightDecay: 5e-4 },
      task,
    );

  test.each([
    ['sgd', 580],
    ['adam', 680],
  ])('of reference-28 with %s takes at most %i ops, and reads back once', (optimizer, most) => {
    const trainer = trainerOf(graph, CLASSIFICATION, optimizer);
    trainer.step(batch, 0.01);
    const tensors = tf.memory().numTensors;
    const seen = traffic(() => trainer.step(batch, 0.02));
    const count = (name) => seen.ops.filter((op) => op === name).length;
    expect(seen.readBacks).toBe(1);
    expect(seen.ops.length).toBeLessThanOrEqual(most);
    // The batch, the weights of its examples, the seed of the gradient and the step's rates; nothing for each layer.
    expect(seen.uploads).toBeLessThanOrEqual(6);
    const norms = graph.nodes.filter(({ op }) => op === 'BatchNormalization').length;
    expect(['FusedBatchNormV3', 'FusedBatchNormGradV3', 'PadV2'].map(count)).toEqual([norms, norms, 0]);
    expect(tf.memory().numTensors).toBe(tensors);
    trainer.dispose();
  });

  const teacher = { graph, weights };
  test.each([
    [
      'with a teacher',
      { teacher, labelSmoothing: 0.1, preprocessing: { mean: [0.5], std: [0.2], bgr: false } },
    ],
    ['without labels', { teacher, labels: 'none', statistics: 'stored' }],
    ['of regression', { form: { task: 'regression', values: { mean: [0, 0, 0], std: [1, 1, 1] } } }],
  ])('%s reads back once, and follows the built-in backend', async (_, task) => {
    const given = task.form ? { ...batch, targets: new Random(2).floats(12, -3, 3) } : batch;
    const losses = (stepped) => {
      const trainer = trainerOf(graph, { ...CLASSIFICATION, ...task });
      const all = range(2).map(() => stepped(() => trainer.step(given, 0.001)));
      trainer.dispose();
      return all;
    };
    expect(losses((step) => traffic(step).readBacks)).toEqual([1, 1]);
    await expectAsBuiltin(() => [losses((step) => step())], 1e-3);
  });

  test('of a supernet reads its loss and the gradients by gates, masks and gains back at once', async () => {
    const space = buildSpace('mbconv', problem);
    const filters = Object.entries(space.weights).filter(([, shape]) => shape.length === 4);
    const factors = (lengthOf) =>
      new Map(
        filters.map(([name, shape], at) => [name, new Random(name).floats(lengthOf(shape, at), 0.5, 1)]),
      );
    const route = {
      assignment: randomAssignment(space, new Random(1)),
      masks: factors((shape, at) => (at % 2 ? shape[1] : product(shape))),
      gains: factors((shape) => shape[0]),
    };
    const wanted = { rate: 0.01, options: space.decisions.map(() => [0, 1]), parameters: [filters[0][0]] };
    function step() {
      const trainer = trainerOf(space);
      const { loss, byOption, byMask, byGain, byParameter } = trainer.differentiate(batch, route, wanted);
      trainer.dispose();
      return [[loss], ...byOption, ...[byMask, byGain, byParameter].flatMap((each) => [...each.values()])];
    }
    expect(traffic(step).readBacks).toBe(1);
    await expectAsBuiltin(step, 2e-3);
  });
});

test('the loss of a detector is weighted on the device', async () => {
  const detector = {
    inputs: [
      { name: 'scores', shape: [1, 3, 5] },
      { name: 'boxes', shape: [1, 4, 5] },
    ],
    outputs: ['scores', 'boxes'],
    nodes: [{ op: 'Sigmoid', name: 'p', inputs: ['scores'], outputs: ['p'], attributes: {} }],
    weights: {},
    decisions: [],
  };
  const shapes = [3, 4].map((channels) => [2, 5, channels]);
  const loss = (...outputs) =>
    distilledError(
      outputs,
      shapes.map((shape) => drawn(shape, 'taught')),
      detector,
    );
  expect(traffic(() => tf.tidy(() => derivatives(shapes, loss))).readBacks).toBe(1);
  await expectAsBuiltin(() => derivatives(shapes, loss));
});

test.each([
  [
    'colours',
    [1, 3, 5, 6],
    undefined,
    { preprocessing: { mean: [0.1, 0.2, 0.3], std: [0.5, 1, 2], bgr: true } },
  ],
  ['bytes, row by row', [1, 5, 6, 3], 'uint8', {}],
  [
    'standardised values',
    [1, 3, 5, 6],
    undefined,
    { standard: { inputs: { mean: [7, 0, 1], std: [2, 3, 4] } } },
  ],
])('%s are prepared on the device as on the host', (_, shape, type, task) => {
  const graph = { inputs: [{ name: 'x', shape, type }] };
  const batch = { inputs: [{ shape: [2, 5, 6, 3], values: new Random(0).floats(180) }] };
  let x;
  expect(traffic(() => ([x] = inputTensors(graph, task, batch))).ops).toContain('Sub');
  const [expected] = inputsOf(graph, task, batch);
  expect(x.shape).toEqual(expected.shape);
  expectClose(x.dataSync(), expected.values, 1e-6);
});

const WINDOWS = [
  [[1, 1], [1, 1, 1, 1], 3],
  [[2, 2], [1, 1, 1, 1], 3],
  [[2, 2], [0, 0, 1, 1], 3],
  [[2, 2], [2, 2, 2, 2], 5],
  [[1, 1], [0, 2, 1, 0], 3],
  [[2, 1], [1, 0, 0, 1], 2],
  [[1, 1], [3, 3, 3, 3], 3],
  [[1, 1], [1, 1, 1, 1], 1],
  [[3, 3], [0, 0, 0, 0], 1],
  [[2, 2], [4, 4, 4, 4], 9],
];
describe.each([
  ['dense', 1, 4, 6],
  ['grouped', 2, 2, 6],
  ['depthwise', 4, 1, 4],
  ['doubling depthwise', 4, 1, 8],
])('a %s convolution', (_, group, inputs, outputs) => {
  test.each(WINDOWS)('at strides %j with pads %j and %i taps a side', (strides, pads, side) =>
    expectAsBuiltin(() =>
      derivatives(
        [
          [2, 6, 7, 4],
          [side, side, inputs, outputs],
        ],
        (x, filter) => ops.convolve(x, filter, { strides, pads, group, dilations: [1, 1] }),
      ),
    ),
  );
});

describe.each([[[3, 4, 2, 5]], [[3, 4, 5]], [[6, 5]], [[1, 5]]])('a batch norm of %j', (shape) => {
  test.each([[ops.UNBOUNDED], [[0, Infinity]], [[0, 6]], [[-1, 1]]])('in training, within %j', (bounds) =>
    expectAsBuiltin(() => {
      let moments;
      const norm = { epsilon: 1e-2, bounds, observe: (seen) => (moments = seen) };
      const all = derivatives([shape, [5], [5]], (x, scale, offset) =>
        ops.batchNormTraining(x, tf.mul(scale, 8), offset, norm),
      );
      return [...all, moments.mean, moments.variance];
    }, 1e-4),
  );

  test('by stored statistics', () =>
    expectAsBuiltin(() =>
      derivatives([shape, [5], [5], [5], [5]], (x, scale, offset, mean, variance) =>
        ops.batchNormStored(x, [scale, offset, mean, tf.add(variance, 1.5)], 1e-3, [0, Infinity]),
      ),
    ));
});

test.each([0, 0.1])('cross-entropy with smoothing of %d leaves padding out', (smoothing) =>
  expectAsBuiltin(() =>
    derivatives([[2, 3, 4]], (x) =>
      ops.crossEntropy(tf.mul(x, 30), Float32Array.of(3, -1, 0, 1, -100, 1), smoothing),
    ),
  ),
);

describe('indices that the device computed', () => {
  const lookUp = (table, ...indices) => ops.lookUp(table, tf.add(tf.tensor([indices]), 0));

  test('are looked up there', async () => {
    const work = () => derivatives([[4, 3]], (table) => lookUp(table, 3, 0, -1, -4, 2));
    expect(traffic(() => tf.tidy(work)).readBacks).toBe(1);
    await expectAsBuiltin(work);
  });

  test.each([4, -5])('are refused by the next read, and by no later one, if one is %i', (index) => {
    const tensors = tf.memory().numTensors;
    tf.tidy(() => {
      const rows = [index, 1].map((each) => lookUp(drawn([4, 3], 0), 0, each));
      expect(() => ops.read(rows)).toThrow(`entry ${index} of a table that has 4`);
      expect(ops.read(rows)).toHaveLength(2);
    });
    expect(tf.memory().numTensors).toBe(tensors);
  });
});

test('a new rate at each step does not pile up constants on the device', () => {
  const [weight, velocity] = range(2).map(() => tf.variable(tf.zeros([2])));
  const [gradient, steps, before] = [tf.ones([2]), 3000, tf.backend().numDataIds()];
  for (let step = 1; step <= steps; step++)
    ops.sgdUpdate(weight, gradient, [velocity], { rate: step, momentum: 0, decay: 0 });
  expect(weight.dataSync()[0]).toBe((-steps * (steps + 1)) / 2);
  expect(tf.backend().numDataIds() - before).toBeLessThan(2100);
});
