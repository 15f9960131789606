import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { importModel } from '../../src/runtime/import.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { distilledError, randomDirections } from '../../src/train/distillation.js';
import { lossGraph } from '../../src/train/losses.js';
import { floats, input, ints, modelFile, node } from '../helpers/onnx-models.js';

let graph, task;

/** The head of YOLOX: boxes, an objectness and class scores, joined, flattened and transposed. */
beforeAll(async () => {
  await selectBackend({ backend: 'builtin', threads: 1 }, () => {});
  const teacher = await importModel(
    modelFile({
      inputs: [input('x', [1, 3, 2, 2])],
      nodes: [
        ...['box', 'object', 'class'].map((part) => node(`Conv x ${part}_w > ${part}`)),
        ...['object', 'class'].map((part) => node(`Sigmoid ${part} > ${part}_p`)),
        node('Concat box object_p class_p > joined', { axis: 1 }),
        node('Reshape joined shape > flat'),
        node('Transpose flat > y', { perm: [0, 2, 1] }),
      ],
      weights: {
        box_w: floats(4, 3, 1, 1),
        object_w: floats(1, 3, 1, 1),
        class_w: floats(2, 3, 1, 1),
        shape: ints([1, 7, 4]),
      },
    }),
    [],
  );
  task = { teacher, labels: 'none' };
  graph = lossGraph(teacher.graph, task);
}, 60_000);

const random = new Random('distillation');
const drawn = (channels, scale) => range(4 * channels).map(() => Math.fround(scale * random.normal()));
const TAUGHT = [drawn(4, 100), [-6, 3, -5, -7], drawn(2, 2)];
const CHANGES = [drawn(4, 10), drawn(1, 1), drawn(2, 1)];
const tensors = (parts) => parts.map((values) => tf.tensor(values, [1, 2, 2, values.length / 4]));
const errorOf = (changes) =>
  distilledError(
    tensors(TAUGHT.map((part, slot) => part.map((value, at) => value + changes[slot][at]))),
    tensors(TAUGHT),
    graph,
  ).dataSync()[0];

test('a joined output is distilled part by part, before its sigmoids, unless labels are learned', () => {
  expect(graph.outputs.map((name) => inferShapes(graph)(name)[1])).toEqual([4, 1, 2]);
  expect(graph.outputs.map((name) => graph.nodes.find(({ outputs }) => outputs[0] === name).op)).toEqual([
    'Conv',
    'Conv',
    'Conv',
  ]);
  expect(lossGraph(task.teacher.graph, { ...task, labels: 'learned' }).outputs).toEqual(['y']);
});

test('each part counts at its own scale, and half of its weight follows the scores', () => {
  const [objects, classes] = TAUGHT.slice(1).map((part) => part.map((logit) => 1 / (1 + Math.exp(-logit))));
  const sureness = range(4).map((cell) => objects[cell] * Math.max(classes[2 * cell], classes[2 * cell + 1]));
  const focus = [
    range(16).map((at) => sureness[at >> 2]),
    sureness,
    classes.map((p, at) => p * objects[at >> 1]),
  ];
  const errors = TAUGHT.map((part, slot) => {
    const variance = mean(part.map((value) => (value - mean(part)) ** 2));
    return (
      mean(
        CHANGES[slot].map((change, at) => (0.5 + (0.5 * focus[slot][at]) / mean(focus[slot])) * change ** 2),
      ) / variance
    );
  });
  expect(errorOf(CHANGES)).toBeCloseTo(mean(errors), 5);
});

test('the mean square of a change along random directions is that loss', () => {
  const squares = range(800).map(() => {
    const directions = tf.tidy(() => randomDirections(tensors(TAUGHT), graph, random));
    return sum(CHANGES.flatMap((part, slot) => part.map((change, at) => change * directions[slot][at]))) ** 2;
  });
  expect(Math.abs(mean(squares) / errorOf(CHANGES) - 1)).toBeLessThan(0.15);
});
