import * as tf from '@tensorflow/tfjs';
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { inferShapes } from '../../src/graph/shapes.js';
import { importModel } from '../../src/runtime/import.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { distilledError, randomDirections } from '../../src/train/distillation.js';
import { lossGraph } from '../../src/train/losses.js';
import { drawRows } from '../../src/train/refit/moments.js';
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

const varianceOf = (part) => mean(part.map((value) => (value - mean(part)) ** 2));

function focusOf(parts) {
  const [objects, classes] = parts.slice(1).map((part) => part.map((logit) => 1 / (1 + Math.exp(-logit))));
  const sureness = range(4).map((cell) => objects[cell] * Math.max(classes[2 * cell], classes[2 * cell + 1]));
  return [range(16).map((at) => sureness[at >> 2]), sureness, classes.map((p, at) => p * objects[at >> 1])];
}

const changed = (changes) => TAUGHT.map((part, slot) => part.map((value, at) => value + changes[slot][at]));

/** Of each squared change. */
function weightsOf(changes) {
  const [wanted, own] = [TAUGHT, changed(changes)].map(focusOf);
  return TAUGHT.map((part, slot) => {
    const [variance, usual] = [varianceOf(part), mean(wanted[slot])];
    const unit = slot === 0 ? variance : Math.min(1, variance);
    const focus = wanted[slot].map((each, at) => (each + own[slot][at]) / 2 / usual);
    return focus.map((each) => (0.5 / variance + (0.5 * each) / unit) / (3 * part.length));
  });
}

test('each part counts at its own scale, and most where either model has high scores', () => {
  const terms = weightsOf(CHANGES).flatMap((part, slot) =>
    part.map((each, at) => each * CHANGES[slot][at] ** 2),
  );
  expect(errorOf(CHANGES)).toBeCloseTo(sum(terms), 4);
});

test("no gradient passes the weights that the student's scores give", () => {
  const found = tf.grads((...own) => distilledError(own, tensors(TAUGHT), graph))(tensors(changed(CHANGES)));
  weightsOf(CHANGES).forEach((part, slot) =>
    expect([...found[slot].dataSync()]).toEqual(
      part.map((each, at) => expect.closeTo(2 * each * CHANGES[slot][at], 4)),
    ),
  );
});

test('of two levels, the one without objects gets none of the focus', () => {
  const b = new GraphBuilder('levels');
  const x = b.input('x', [3, 4, 4]);
  const [near, far] = [1, 2].map((stride) => b.op('Sigmoid', [b.conv(x, { channels: 1, stride })], {}));
  const levels = b.build({ near, far });
  const compared = lossGraph(levels, { teacher: { graph: levels }, labels: 'none' });
  const logits = [Array(16).fill(-12).with(1, 4), [-12, -8, -16, -12]];
  const maps = (both) => both.map((values, level) => tf.tensor(values, [1, 4 >> level, 4 >> level, 1]));
  const [full, empty] = range(2).map((level) => {
    const own = logits.with(level, logits[level].with(1, logits[level][1] + 0.1));
    return distilledError(maps(own), maps(logits), compared).dataSync()[0];
  });
  expect(full / empty).toBeGreaterThan(40);
});

test('the mean square of a change along random directions is that loss, while it is small', () => {
  const squares = range(800).map(() => {
    const directions = tf.tidy(() => randomDirections(tensors(TAUGHT), graph, random));
    return sum(CHANGES.flatMap((part, slot) => part.map((change, at) => change * directions[slot][at]))) ** 2;
  });
  const small = 1e4 * errorOf(CHANGES.map((part) => part.map((change) => change / 100)));
  expect(Math.abs(mean(squares) / small - 1)).toBeLessThan(0.15);
});

test("a refit always draws the rows of each example's own objects, and its weights undo the drawing", () => {
  const [positions, lots] = [100, range(10).map((lot) => ({ first: 4 * lot, count: 4 }))];
  // The last ten examples were not looked at.
  const rows = new Float32Array(30 * positions).fill(0.25);
  for (const example of range(30)) rows[example * positions + example] = 75.25;
  const importance = { positions: new Float32Array(positions).fill(1), rows };
  const drawn = drawRows({ positions }, lots, importance, 400, new Random('rows'));
  const all = drawn.flatMap((each, lot) => each.rows.map((row) => row + 4 * lot * positions));
  expect(all).toEqual(expect.arrayContaining(range(30).map((example) => example * (positions + 1))));
  expect(Math.abs(all.length / 400 - 1)).toBeLessThan(0.15);
  expect(
    Math.abs(sum(drawn.flatMap(({ scales }) => scales.map((scale) => scale ** 2))) - positions),
  ).toBeLessThan(7);
});
