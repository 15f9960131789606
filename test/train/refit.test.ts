import * as tf from '@tensorflow/tfjs';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { channelsOf } from '../../src/graph/channels.js';
import { derive, randomAssignment } from '../../src/graph/derive.js';
import { randomMasks } from '../../src/graph/random-masks.js';
import { dot, product, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { toChannelsLast } from '../../src/train/layout.js';
import { gram, inverseFactor, solve } from '../../src/train/refit/algebra.js';
import { Calibration } from '../../src/train/refit/calibration.js';
import { Judge } from '../../src/train/refit/judge.js';
import { layersOf, matrixOf, rowsOf, sourcesOf } from '../../src/train/refit/linear.js';
import { refit } from '../../src/train/refit/refit.js';
import { Shelf } from '../../src/train/refit/shelf.js';
import { removalOrder } from '../../src/train/refit/surgeon.js';
import { survey } from '../../src/train/refit/survey.js';
import { expectClose } from '../helpers/compare.js';
import { inTfjs, randomInputs } from '../helpers/imported.js';
import { scrambledWeights } from '../helpers/models.js';
import { randomGraph } from '../helpers/random-graphs.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));
afterEach(() => expect(tf.memory().numTensors).toBe(0));

const matrix = (rows, columns, random) => range(rows).map(() => range(columns).map(() => random.normal()));
const turned = (a) => a[0].map((_, column) => a.map((row) => row[column]));
const times = (a, b, columns = turned(b)) => a.map((row) => columns.map((column) => dot(row, column)));

/** Gauss-Jordan, in double precision. */
function solved(a, b) {
  const rows = a.map((row, at) => [...row, ...b[at]]);
  rows.forEach((_, pivot) => {
    const own = (rows[pivot] = rows[pivot].map((value, _, all) => value / all[pivot]));
    for (const at of range(rows.length).filter((each) => each !== pivot))
      rows[at] = rows[at].map((value, column, all) => value - all[pivot] * own[column]);
  });
  return rows.map((row) => row.slice(a.length));
}

const TASK = { labels: 'none', statistics: 'stored' } as const;

function examplesFor({ inputs: [{ name, shape }] }, count, stream) {
  const own = shape.slice(1);
  const read = (index) => ({ pixels: new Random(stream, index).floats(product(own), -1, 1), label: 0 });
  return { count, shape: own, inputs: [{ name, shape: own, asIs: true }], read };
}

const calibrationOn = (images) =>
  new Calibration({
    images,
    task: TASK,
    batchSize: 16,
    isClassifier: false,
    seed: 0,
    onProgress: ignoreProgress,
  });

const judgeOf = (model, images = examplesFor(model.graph, 32, 'unseen')) =>
  new Judge(model, { images, task: TASK, batchSize: 32 }, false);

function modelOf(build, shape) {
  const b = new GraphBuilder('model');
  const graph = b.build({ y: build(b, b.input('x', shape)) });
  return derive(graph, scrambledWeights(graph, 0), {});
}

test('the blocked algebra agrees with plain elimination, for columns of very unlike scales', () => {
  const random = new Random('algebra');
  const scales = range(150).map(() => 10 ** (4 * random.uniform() - 2));
  const x = matrix(200, 150, random).map((row) => row.map((value, at) => (value + row[0]) * scales[at]));
  const [h, b] = [
    times(turned(x), x),
    matrix(150, 3, random).map((row, at) => row.map((value) => value * scales[at])),
  ];
  const damping = Float64Array.from(h, (row, at) => 0.01 * row[at]);
  const expected = solved(
    h.map((row, at) => row.with(at, row[at] + damping[at])),
    b,
  );
  const unscaled = (values) =>
    Float32Array.from(values, (value: number, at) => value * scales[Math.floor(at / 3)]);
  const wide = matrix(8, 450, random);
  tf.tidy(() => {
    expectClose(
      unscaled(solve(gram(tf.tensor(x)), damping, tf.tensor(b)).dataSync()),
      unscaled(expected.flat()),
      1e-4,
    );
    expectClose(gram(tf.tensor(wide)).dataSync(), times(turned(wide), wide).flat(), 1e-5);
  });
});

describe('the surgeon', () => {
  const readerOf = (h, w) =>
    tf.tidy(() => ({ inverse: gram(inverseFactor(tf.tensor(h))), matrix: tf.tensor(w) }));

  /** What is left unexplained when only these columns may be used. */
  function errorWith({ h, w }, kept) {
    const pulls = times(h, w);
    const all = dot(w.flat(), pulls.flat());
    if (kept.length === 0) return all;
    const own = kept.map((at) => pulls[at]);
    return (
      all -
      dot(
        solved(
          kept.map((i) => kept.map((j) => h[i][j])),
          own,
        ).flat(),
        own.flat(),
      )
    );
  }

  test('removes what a search by least squares would, over two readers with several columns for a gate', async () => {
    const random = new Random('surgeon');
    const readers = [1, 3].map((side) => {
      const x = times(matrix(60, 8 * side, random), matrix(8 * side, 8 * side, random)).concat(
        matrix(30, 8 * side, random),
      );
      return { side, h: times(turned(x), x), w: matrix(8 * side, 4, random) };
    });
    const errorOf = (gates) =>
      sum(
        readers.map((each) =>
          errorWith(
            each,
            gates.flatMap((gate) => range(each.side).map((at) => gate * each.side + at)),
          ),
        ),
      );
    const { order, losses } = await removalOrder(
      readers.map(({ h, w }) => readerOf(h, w)),
      8,
    );
    order.forEach((gate, step) => {
      const left = order.slice(step);
      const errors = left.map((each) => errorOf(left.filter((other) => other !== each)));
      expect(left[errors.indexOf(Math.min(...errors))]).toBe(gate);
      expect(sum(losses.slice(0, step + 1)) / errors[0]).toBeCloseTo(1, 3);
    });
  });

  test('takes only one of two twins, although it removes several gates at a time', async () => {
    const random = new Random('twins');
    const x = matrix(300, 48, random).map((row) =>
      [...row, ...row].map((value) => value + 0.02 * random.normal()),
    );
    const { order } = await removalOrder([readerOf(times(turned(x), x), matrix(96, 16, random))], 96);
    expect(new Set(order.slice(0, 48).map((gate) => gate % 48)).size).toBe(48);
  });
});

test.each([
  ['Conv', [4, 7, 6], [6, 2, 2, 3], { strides: [2, 1], pads: [1, 0, 0, 2], dilations: [2, 1], group: 2 }],
  ['Conv', [3, 9], [2, 3, 3], { strides: [2], pads: [2, 1], dilations: [1], group: 1 }],
  [
    'ConvTranspose',
    [4, 3, 4],
    [6, 2, 3, 2],
    { strides: [2, 3], pads: [1, 0, 1, 1], dilations: [1, 2], group: 2, output_padding: [1, 0] },
  ],
  ['Gemm', [5, 4], [3, 4], { axis: 2 }],
])('the rows of a %s of %j times its matrix are its result', (op, shape, filter, attributes) => {
  const model = modelOf(
    (b, x) => b.op(op, [x, b.weight('w', filter), b.weight('b', [filter[0]])], attributes),
    shape,
  );
  const [[layer], [input]] = [layersOf(model.graph), randomInputs(model.graph, 2)];
  const lastOf = (tensor) => (op === 'Gemm' ? tensor : toChannelsLast(tensor)).values;
  const [x, y] = [input, inTfjs(model, [input])[0]].map(lastOf);
  for (const part of range(layer.parts)) {
    const rows = rowsOf(
      layer,
      sourcesOf(model.graph, layer),
      { x, count: 2 },
      part,
      range(2 * layer.positions),
    );
    const [a, b] = [rows, matrixOf(layer, part, model.weights)].map(({ shape: [count, width], values }) =>
      range(count).map((row) => [...values.subarray(row * width, (row + 1) * width)]),
    );
    expectClose(
      times(a, b).flat(),
      y.filter((_, at) => Math.floor(at / layer.outputs) % layer.parts === part),
      1e-5,
    );
  }
});

test('a shelf gives back what it was given, from memory and from its file', () => {
  const shelf = new Shelf(100);
  const tensors = range(6).map((at) => ({
    shape: [10 + (at % 2)],
    values: new Random(at).floats(10 + (at % 2)),
  }));
  const shelved = tensors.map((tensor) => shelf.put(tensor));
  shelved[3].drop();
  shelved[3] = shelf.put((tensors[3] = tensors[1]));
  expect(shelved.map((each) => each.take())).toEqual(tensors);
  expect(shelved.map((each, at) => each.take() === tensors[at])).toEqual([
    true,
    true,
    false,
    false,
    false,
    false,
  ]);
  shelf.close();
});

test('copies of channels are found, and cut at no loss', async () => {
  const model = modelOf(
    (b, x) => b.conv(b.op('Relu', [b.conv(x, { channels: 12, kernel: 3 })], {}), { channels: 4, kernel: 3 }),
    [3, 6, 6],
  );
  const filter = model.weights.get(model.graph.nodes[0].inputs[1]);
  filter.set(
    filter.slice(0, filter.length / 2).map((value) => 1.5 * value),
    filter.length / 2,
  );
  const calibration = calibrationOn(examplesFor(model.graph, 96, 'seen'));
  const {
    ranks: [ranks],
    errors: [errors],
  } = await survey(model, calibration);
  const kept = ranks.slice(0, 6).sort((a, b) => a - b);
  expect(new Set(kept.map((gate) => gate % 6)).size).toBe(6);
  expect(errors[6]).toBeLessThan(1e-3);
  expect(errors[3]).toBeGreaterThan(0.05);
  const judge = judgeOf(model);
  expect(await judge.divergenceOf(derive(model.graph, model.weights, {}, [kept]))).toBeGreaterThan(0.1);
  expect(await judge.divergenceOf(await refit(model, [kept], calibration))).toBeLessThan(1e-5);
});

test('a layer takes over the work of a linear branch that has gone behind it', async () => {
  const model = modelOf(
    (b, x) => {
      const stream = b.linear(x, 6);
      return b.linear(b.op('Tanh', [b.op('Add', [stream, b.linear(b.linear(stream, 5), 6)], {})], {}), 3);
    },
    [8],
  );
  const masks = [range(6), []];
  const member = await refit(model, masks, calibrationOn(examplesFor(model.graph, 256, 'seen')));
  expect(member.graph.nodes.map(({ op }) => op)).toEqual(['Gemm', 'Tanh', 'Gemm']);
  expect(await judgeOf(model).divergenceOf(member)).toBeLessThan(1e-4);
});

test('what lies in the padding changes nothing', async () => {
  const b = new GraphBuilder('tokens');
  const dense = (x, width) =>
    b.op('Gemm', [x, b.weight('w', [width, x.shape[2]]), b.weight('b', [width])], { axis: 2 });
  const x = b.input('x', [6, 4]);
  b.input('mask', [6]);
  const graph = b.build({ y: dense(b.op('Relu', [dense(x, 16)], {}), 4) });
  const model = derive(graph, scrambledWeights(graph, 0), {});
  async function resultWith(filler) {
    const inputs = [
      { name: 'x', shape: [6, 4], asIs: true },
      { name: 'mask', shape: [6], asIs: true, padsWith: 0 },
    ];
    const read = (index) => {
      const mask = Float32Array.from(range(6), (at) => Number(at <= index % 6));
      const pixels = new Random(index)
        .floats(24, -1, 1)
        .map((value, at) => (mask[at >> 2] ? value : filler * value));
      return { pixels, others: [mask], label: 0 };
    };
    const calibration = calibrationOn({ count: 96, shape: [6, 4], inputs, read });
    const worth = await survey(model, calibration);
    return { worth, weights: (await refit(model, [range(8)], calibration)).weights };
  }
  expect(await resultWith(50)).toEqual(await resultWith(0));
});

test.each(range(6))('any member of random graph %i comes no farther from it by a refit', async (seed) => {
  const random = new Random('refit', seed);
  const { graph: space } = randomGraph(random);
  const model = derive(space, scrambledWeights(space, seed), randomAssignment(space, random));
  const calibration = calibrationOn(examplesFor(model.graph, 64, 'seen'));
  const { ranks, errors } = await survey(model, calibration);
  channelsOf(model.graph).groups.forEach(({ size }, group) => {
    expect(ranks[group].toSorted((a, b) => a - b)).toEqual(range(size));
    expect(
      errors[group].every((error, width, all) => error >= (all[width + 1] ?? 0) && error < Infinity),
    ).toBe(true);
  });
  const [masks, judge] = [randomMasks(model.graph, {}, random, 1), judgeOf(model)];
  const plain = await judge.divergenceOf(derive(model.graph, model.weights, {}, masks));
  expect(await judge.divergenceOf(await refit(model, masks, calibration))).toBeLessThanOrEqual(
    1.05 * plain + 1e-6,
  );
});

describe("the scale of a classifier's logits", () => {
  const classifier = modelOf((b, x) => b.linear(b.op('Relu', [b.linear(x, 8)], {}), 5), [6]);
  const head = classifier.graph.nodes.at(-1).inputs.slice(1);
  const louder = {
    ...classifier,
    weights: new Map(
      [...classifier.weights].map(([name, values]) => [
        name,
        values.map((value) => (head.includes(name) ? Math.SQRT2 : 1) * value),
      ]),
    ),
  };
  const examples = { images: examplesFor(classifier.graph, 32, 'unseen'), task: TASK, batchSize: 32 };

  test('is taken out of its last layer', async () => {
    const judge = new Judge(classifier, examples, true);
    const { model, error } = await judge.tempered(louder);
    expect(error).toBeLessThan(0.01 * (await judge.divergenceOf(louder)));
    for (const [name, values] of classifier.weights) expectClose(model.weights.get(name), values, 1e-6);
  });

  test('is left alone in any other model', async () => {
    const judge = new Judge(classifier, examples, false);
    expect(await judge.tempered(louder)).toEqual({ model: louder, error: await judge.divergenceOf(louder) });
  });
});
