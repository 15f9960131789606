import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { taskLoss } from '../../src/train/losses.js';
import { CLASSIFICATION } from '../../src/train/task.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { randomBatch, scrambledWeights } from '../helpers/models.js';

const PLAIN_SGD = { optimizer: 'sgd', momentum: 0, weightDecay: 0 };
const ONLY = { assignment: {} };

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** Smooth, since a numerical gradient means little across the kinks of ReLU. */
function supernetOf(isDense = false) {
  const b = new GraphBuilder('smooth');
  const layer = (x, kernel) => b.op('Tanh', [b.batchNorm(b.conv(x, { channels: 4, kernel }))], {});
  const stem = layer(b.input('input', [2, 4, 4]), 3);
  const body = b.choice('body', { k1: () => layer(stem, 1), k3: () => layer(stem, 3) });
  if (isDense) return b.build({ y: b.conv(body, { channels: 3 }) });
  return b.build({ y: b.linear(b.op('Flatten', [b.op('GlobalAveragePool', [body], {})], {}), 3) });
}

function trainerOf(graph, weights, task = CLASSIFICATION, parts = {}) {
  const trainer = new Trainer(graph, { weights, optimizer: new Map() }, PLAIN_SGD, task, parts);
  onTestFinished(() => trainer.dispose());
  return trainer;
}

/** By weight, how far a trainer has gone down from `start`. */
function movesOf(trainer, start) {
  const now = [...trainer.save().weights];
  return new Map(now.map(([name, values]) => [name, start.get(name).map((value, at) => value - values[at])]));
}

const changedOf = (moves) => [...moves].flatMap(([name, move]) => (move.some(Boolean) ? name : []));

const supernet = supernetOf();
const network = deriveGraph(supernet, { body: 1 });
const batch = randomBatch(supernet, 8, new Random(0));
const names = Object.keys(network.weights);
const head = network.nodes.at(-1).inputs.slice(1);

describe('a step on several members', () => {
  const start = scrambledWeights(supernet, 0);
  const masks = new Map([[head[0], Float32Array.of(1, 0, 1, 0.5)]]);
  const routes = [
    { assignment: { body: 0 } },
    { assignment: { body: 1 } },
    { assignment: { body: 1 }, masks },
  ];
  const task = { ...CLASSIFICATION, teacher: { graph: network, weights: scrambledWeights(network, 1) } };

  test('goes down the sum of the gradients of separate passes, in one update and with one run of the teacher', () => {
    const trainer = trainerOf(supernet, start, task);
    const targets = vi.spyOn(trainer.teacher, 'targets');
    const together = trainer.differentiateAll(batch, routes, { rate: 1, options: [[0, 1]] });
    const apart = routes.map((route) => {
      const alone = trainerOf(supernet, start, task);
      const gradients = alone.differentiate(batch, route, { rate: 1, options: [[0, 1]] });
      return { gradients, moves: movesOf(alone, start) };
    });
    expect(together).toEqual(apart.map(({ gradients }) => gradients));
    for (const [name, move] of movesOf(trainer, start)) {
      const summed = move.map((_, at) => sum(apart.map(({ moves }) => moves.get(name)[at])));
      expectClose(move, summed, 1e-6, name);
    }
    expect(new Set([...trainer.save().optimizer.values()].map(({ steps }) => steps))).toEqual(new Set([1]));
    expect(targets).toHaveBeenCalledTimes(1);
  });

  test('has the gradient of finite differences of the summed losses', () => {
    const trainer = trainerOf(supernet, start, task);
    trainer.differentiateAll(batch, routes, { rate: 1 });
    const moves = movesOf(trainer, start);
    expect(changedOf(moves).length).toBe(11);
    for (const name of changedOf(moves)) {
      const gradient = moves.get(name);
      const [below, above] = [-2e-3, 2e-3].map((by) => {
        const moved = start.get(name).map((value, at) => value + by * Math.sign(gradient[at]));
        const there = trainerOf(supernet, new Map([...start, [name, moved]]), task);
        return sum(routes.map((route) => there.score(batch, route).loss));
      });
      expect((above - below) / 4e-3 / sum([...gradient].map(Math.abs)), name).toBeCloseTo(1, 1.5);
    }
  });

  test('leaks no tensor', () => {
    const trainer = trainerOf(supernet, start, task);
    trainer.differentiateAll(batch, routes, { rate: 0.1 });
    const { numTensors } = tf.memory();
    trainer.differentiateAll(batch, routes, { rate: 0.1 });
    expect(tf.memory().numTensors).toBe(numTensors);
  });
});

test.each([
  ['classes', false, undefined],
  ['values', false, { task: 'regression', outputs: 3, values: {} }],
  ['classes by position', true, { task: 'dense', outputs: 3 }],
  ['values by position', true, { task: 'inpainting', outputs: 3, values: {} }],
])('a student of %s ends nearer to its teacher than one that has the labels alone', (_, isDense, form) => {
  const graph = deriveGraph(supernetOf(isDense), { body: 1 });
  const [random, positions] = [new Random(2), 8 * (isDense ? 16 : 1)];
  const targets = form?.values
    ? random.floats(3 * positions, -1, 1)
    : Float32Array.from(range(positions), () => random.below(3));
  const examples = { ...batch, targets: form && targets };
  const teacher = { graph, weights: scrambledWeights(graph, 1) };
  const [taught, alone] = [teacher, undefined].map((each) => {
    const task = { labels: 'learned', statistics: 'stored', form, teacher: each };
    const trainer = trainerOf(graph, scrambledWeights(graph, 0), task);
    range(60).forEach(() => trainer.step(examples, 0.5));
    const judge = trainerOf(graph, trainer.save().weights, { ...task, teacher, labels: 'none' });
    return judge.score(examples, ONLY).loss;
  });
  expect(taught).toBeLessThan(0.7 * alone);
});

test('smoothed labels give the loss and the gradient of a cross-entropy with soft targets', () => {
  const [smoothing, logits] = [0.2, tf.tensor(new Random(1).floats(24, -3, 3), [8, 3])];
  const soft = [...batch.labels].map((label) =>
    range(3).map((c) => (1 - smoothing) * (c === label) + smoothing / 3),
  );
  const [found, wanted] = [
    (x) => taskLoss({ ...CLASSIFICATION, labelSmoothing: smoothing }, [x], batch),
    (x) => tf.losses.softmaxCrossEntropy(tf.tensor(soft), x),
  ].map((loss) => tf.valueAndGrad(loss)(logits));
  expectClose(found.value.dataSync(), wanted.value.dataSync(), 1e-6);
  expectClose(found.grad.dataSync(), wanted.grad.dataSync(), 1e-6);
});

describe('frozen weights', () => {
  const start = scrambledWeights(network, 0);
  const frozen = new Set(names.filter((name) => !head.includes(name)));

  test('stay, with the statistics of their batch norms, while the head learns from the features of inference', async () => {
    const trainer = trainerOf(network, start, { ...CLASSIFICATION, frozen });
    const inference = trainerOf(network, start, { ...CLASSIFICATION, statistics: 'stored' });
    expect(trainer.step(batch, 1)).toBe(inference.step(batch, 1));
    await trainer.estimateStatistics([batch]);
    const [moves, unfrozen] = [trainer, inference].map((each) => movesOf(each, start));
    expect(changedOf(moves)).toEqual(head);
    for (const name of head) expect(moves.get(name)).toEqual(unfrozen.get(name));
  });

  test('leave the statistics of the other batch norms to be learned', async () => {
    const [first, second] = network.nodes.filter(({ op }) => op === 'BatchNormalization');
    const trainer = trainerOf(network, start, { ...CLASSIFICATION, frozen: new Set(first.inputs.slice(1)) });
    await trainer.estimateStatistics([batch]);
    expect(changedOf(movesOf(trainer, start))).toEqual(second.inputs.slice(3));
  });

  test('end the backward pass', () => {
    const asked = (task) => {
      const trainer = trainerOf(network, start, task);
      const record = tf.engine().addTapeNode.bind(tf.engine());
      const kernels = [];
      const spy = vi.spyOn(tf.engine(), 'addTapeNode').mockImplementation((...given) => {
        record(...given);
        const node = tf.engine().state.activeTape.at(-1);
        const { gradient } = node;
        node.gradient = gradient && ((dys) => (kernels.push(node.outputs[0].rank), gradient(dys)));
      });
      trainer.step(batch, 1);
      spy.mockRestore();
      return kernels;
    };
    expect(asked(CLASSIFICATION)).toContain(4);
    expect(asked({ ...CLASSIFICATION, frozen })).not.toContain(4);
  });
});

test('rate factors and groups scale the steps of their own weights, and a group without a rate stays', () => {
  const start = scrambledWeights(network, 0);
  const [filter] = names;
  const groups = { stem: { names: new Set([filter]), settings: { ...PLAIN_SGD, optimizer: 'adam' } } };
  const task = { ...CLASSIFICATION, rateFactors: new Map(head.map((name) => [name, 10])) };
  const [plain, composed] = [trainerOf(network, start), trainerOf(network, start, task, { groups })];
  for (const trainer of [plain, composed]) trainer.step(batch, 0.1);
  const [usual, moves] = [plain, composed].map((trainer) => movesOf(trainer, start));
  for (const [name, move] of usual) {
    const factor = name === filter ? 0 : head.includes(name) ? 10 : 1;
    expectClose(
      moves.get(name),
      move.map((value) => factor * value),
      1e-6,
      name,
    );
  }
  // Adam's first step is as long as its rate.
  composed.differentiate(batch, ONLY, { groupRates: { stem: 0.01 } });
  const after = movesOf(composed, start);
  expect(mean([...after.get(filter)].map(Math.abs))).toBeCloseTo(0.01, 4);
  expect(after.get(head[0])).toEqual(moves.get(head[0]));
});
