import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { boundsOf, countOf, countsOf, initialSizes, maskOf, THRESHOLD } from '../../src/graph/extents.js';
import { exportOnnx } from '../../src/onnx/write.js';
import { sizedCcnn } from '../../src/spaces/ccnn.js';
import { matMulAlong } from '../../src/backend/ops.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { sizedSupernet, sizedWeights } from '../../src/train/kernel-network.js';
import { toChannelsFirst } from '../../src/train/layout.js';
import { downMatrix, sizedMember, upMatrix } from '../../src/train/sized.js';
import { CLASSIFICATION, feedsOf } from '../../src/train/task.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { importer } from '../helpers/imported.js';
import { scrambledWeights } from '../helpers/models.js';
import { useTensorflow } from '../helpers/tensorflow.js';

const { expectFaithful } = importer();
const SETTINGS = { optimizer: 'sgd', momentum: 0.9, weightDecay: 0 };

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }));

/** The frequencies of a DFT of this length, around 0. */
const binsOf = (length) => range(length).map((bin) => bin - (length >> 1));

/** By the definition of the DFT, in complex numbers: the bins of the shorter size are kept, and the real part is taken. */
function resampledByDft(values, [height, width], [rows, columns], gainOf: (u, v) => number = () => 1) {
  // At an even length the highest bin has no partner. Each of its two signs takes half.
  const waves = (from, to) => {
    const bins = binsOf(Math.min(from, to));
    return bins.length % 2
      ? bins.map((k) => [k, 1])
      : [...bins, -bins[0]].map((k) => [k, Math.abs(k) === -bins[0] ? 0.5 : 1]);
  };
  const result = new Array(rows * columns).fill(0);
  for (const [u, ofRow] of waves(height, rows)) {
    for (const [v, ofColumn] of waves(width, columns)) {
      const angles = values.map(
        (_, at) => -2 * Math.PI * ((u * Math.floor(at / width)) / height + (v * (at % width)) / width),
      );
      const [re, im] = [Math.cos, Math.sin].map((part) =>
        sum(values.map((value, at) => value * part(angles[at]))),
      );
      const gain = (ofRow * ofColumn * gainOf(Math.abs(u), Math.abs(v))) / values.length;
      result.forEach((_, at) => {
        const angle = 2 * Math.PI * ((u * Math.floor(at / columns)) / rows + (v * (at % columns)) / columns);
        result[at] += gain * (re * Math.cos(angle) - im * Math.sin(angle));
      });
    }
  }
  return result;
}

describe.each([
  [
    [1, 16],
    [1, 6],
  ],
  [
    [1, 16],
    [1, 7],
  ],
  [
    [1, 15],
    [1, 8],
  ],
  [
    [1, 15],
    [1, 5],
  ],
  [
    [1, 12],
    [1, 12],
  ],
  [
    [8, 9],
    [4, 5],
  ],
  [
    [9, 10],
    [6, 4],
  ],
  [
    [7, 8],
    [3, 8],
  ],
])('between %j and %j samples', (long, short) => {
  const random = new Random('spectra');
  const through = (values, size, matrices) =>
    tf.tidy(() =>
      matrices()
        .reduce((x, matrix, axis) => matMulAlong(x, 1 + axis, matrix), tf.tensor(values, [1, ...size, 1]))
        .dataSync(),
    );

  test('downsampling is cropping a DFT under the masks', () => {
    const values = [...random.floats(product(long), -1, 1)];
    const masks = short.map((count) => [...random.floats((count >> 1) + 1, 0.1, 1)]);
    const found = through(values, long, () =>
      long.map((length, axis) => downMatrix(length, short[axis], tf.tensor(masks[axis]))),
    );
    expectClose(
      found,
      resampledByDft(values, long, short, (u, v) => masks[0][u] * masks[1][v]),
      1e-6,
    );
  });

  test('upsampling is padding a DFT with zeros', () => {
    const values = [...random.floats(product(short), -1, 1)];
    const found = through(values, short, () => long.map((length, axis) => upMatrix(length, short[axis])));
    expectClose(found, resampledByDft(values, short, long), 1e-6);
  });
});

describe('a mask', () => {
  const { extents } = sizedCcnn({ input: [1, 28, 28], classes: 3 }, 1);
  const named = (wanted) => extents.find(({ name }) => name === wanted);

  test('is the Gaussian or the sigmoid that meets the threshold at its size', () => {
    const sigma = 3.7 / Math.sqrt(-2 * Math.log(THRESHOLD));
    const taps = range(11).map((tap) => Math.exp(-0.5 * ((tap - 5) / sigma) ** 2));
    const cut = (values) => values.map((value) => (value >= THRESHOLD ? value : 0));
    expectClose(maskOf(named('block1/kernel.x'), 7.4, 11).values, cut(taps), 1e-12);
    // 64 channels lie between −1 and 1, and the temperature is 25.
    const offset = 20.2 / 32 - 1 + Math.log(1 / (1 - THRESHOLD) - 1) / 25;
    const channels = range(64).map((at) => 1 - 1 / (1 + Math.exp(-25 * ((at + 0.5) / 32 - 1 - offset))));
    expectClose(maskOf(named('trunk'), 20.2, 64).values, cut(channels), 1e-12);
  });

  test.each(['depth', 'trunk', 'block1/kernel.y'])(
    'of %s lets through what is counted, at any size',
    (name) => {
      const [low, high] = boundsOf(named(name));
      for (const size of new Random(name).floats(50, low, high)) {
        const { values } = maskOf(named(name), size, named(name).most);
        expect(values.filter((value) => value > 0)).toHaveLength(countOf(named(name), size));
      }
    },
  );
});

function setUp(problem, settings, task = CLASSIFICATION) {
  const space = sizedCcnn(problem);
  const random = new Random('sized', problem.input.join());
  const weights = sizedWeights(space, 1);
  for (const [name, values] of weights)
    if (/scale|offset/.test(name)) values.set(random.floats(values.length, 0.3, 1));
  const draw = {
    depth: () => 2.8,
    width: () => 10 + 12 * random.uniform(),
    kernel: () => 3 + 3.5 * random.uniform(),
    resolution: () => 7 + 2 * random.uniform(),
  };
  const sizes = {
    ...Object.fromEntries(space.extents.map(({ name, measures }) => [name, draw[measures]()])),
    trunk: 19,
  };
  const [channels, ...lengths] = problem.input;
  const shape = [6, lengths.at(-2) ?? 1, lengths.at(-1), channels];
  const batch = {
    inputs: [{ shape, values: random.floats(product(shape)) }],
    labels: Int32Array.of(0, 1, 2, 2, 1, 0),
  };
  const scalings = {};
  const learned = { weights, optimizer: new Map() };
  const trainer = new Trainer(sizedSupernet(space), learned, { ...SETTINGS, ...settings }, task);
  const resize = (to, counts) =>
    (trainer.member = sizedMember(space, to, { counts, scalings: settings?.sgs && scalings }));
  resize(sizes);
  return { space, sizes, batch, trainer, scalings, resize };
}

const ROUTE = { assignment: {} };
const outputsOf = (trainer, batch) => trainer.run(batch, ROUTE).map(toChannelsFirst);
const descend = (trainer, batch, rate) =>
  trainer.member.bySize(trainer.differentiate(batch, ROUTE, { rate }));

const IMAGES = { input: [2, 10, 11], classes: 3 };
const SIGNALS = { input: [3, 21], classes: 3 };

describe.each([IMAGES, SIGNALS, { ...IMAGES, dense: true }, { ...SIGNALS, dense: true }])(
  'ccnn for %j',
  (problem) => {
    test('computes with its unmasked part what all of it does under the masks', () => {
      const { space, sizes, batch, trainer, resize } = setUp(problem);
      const [cropped] = outputsOf(trainer, batch);
      const counts = countsOf(space.extents, sizes);
      for (const { name, measures, most } of space.extents)
        if (measures !== 'resolution') counts[name] = most;
      // A kernel is cut to its block's resolution, whatever its mask.
      for (const { name, measures, within } of space.extents)
        if (measures === 'kernel') expect(sizes[name]).toBeLessThan(counts[within]);
      resize(sizes, counts);
      expectClose(outputsOf(trainer, batch)[0].values, cropped.values, 1e-5);
      trainer.dispose();
    });

    test('is the derived network, and that in ONNX Runtime', async () => {
      const { batch, trainer } = setUp(problem);
      const [{ graph }, weights] = [trainer.member, trainer.weightsOf(trainer.member)];
      expect(new Set(graph.nodes.map(({ op }) => op))).toContain('Concat');
      const plain = new Trainer(graph, { weights, optimizer: new Map() }, SETTINGS);
      await plain.estimateStatistics([batch]);
      const [searched] = outputsOf(trainer, batch);
      expect(searched.shape).toEqual([6, 3, ...(problem.dense ? problem.input.slice(1) : [])]);
      const model = { graph, weights: plain.save().weights };
      const [exported] = await expectFaithful(
        exportOnnx(model),
        model,
        Object.values(feedsOf(graph, CLASSIFICATION, batch)),
      );
      expectClose(exported, searched.values, 1e-4);
      [trainer, plain].forEach((each) => each.dispose());
    });
  },
);

test.each([IMAGES, SIGNALS])('the gradient by every size of %j is that of finite differences', (problem) => {
  const { space, sizes, batch, trainer, resize } = setUp(problem);
  // Examples that differ in their fine detail, which pooling would otherwise average away.
  const each = batch.inputs[0].values.length / batch.labels.length;
  batch.inputs[0].values = batch.inputs[0].values.map(
    (value, at) => (value - 0.5) * batch.labels[Math.floor(at / each)],
  );
  const bySize = descend(trainer, batch);
  const live = space.extents.filter(({ block = 0 }) => block < 3);
  expect(Object.keys(bySize)).toEqual(live.map(({ name }) => name));
  const step = 0.01;
  const smooth = live.filter(
    (each) => countOf(each, sizes[each.name] - step) === countOf(each, sizes[each.name] + step),
  );
  const differences = smooth.map(({ name }) => {
    const [below, above] = [-step, step].map((change) => {
      resize({ ...sizes, [name]: sizes[name] + change });
      return trainer.score(batch, ROUTE).loss;
    });
    return (above - below) / (2 * step);
  });
  smooth.forEach(({ name }, index) =>
    expect(Math.abs(bySize[name] - differences[index]), name).toBeLessThan(
      1e-4 + 0.02 * Math.abs(differences[index]),
    ),
  );
  // Each kind has a gradient well above the rounding of the loss.
  const clear = smooth.filter((_, index) => Math.abs(differences[index]) > 5e-4);
  expect(new Set(clear.map(({ measures }) => measures)).size).toBe(4);
  trainer.dispose();
});

test('a step trains the kernel network and leaves blocks beyond the depth alone, without leaking tensors', () => {
  const { batch, trainer } = setUp(IMAGES);
  const before = trainer.save().weights;
  descend(trainer, batch, 0.1);
  const { numTensors } = tf.memory();
  descend(trainer, batch, 0.1);
  expect(tf.memory().numTensors).toBe(numTensors);
  const changed = [...trainer.save().weights].flatMap(([name, values]) =>
    values.some((value, at) => value !== before.get(name)[at]) ? name : [],
  );
  expect(changed).toEqual(
    expect.arrayContaining(['kernel-network/layer1', 'block3/head', 'block3/mix/filter']),
  );
  expect(changed.filter((name) => /block[4-8]|mean|variance/.test(name))).toEqual([]);
  trainer.dispose();
});

test('--sgs scales the gradients of the generated taps, and follows a kernel that changes its size', () => {
  const [plain, scaled] = [{}, { sgs: true, sgsEvery: 2 }].map((settings) => setUp(IMAGES, settings));
  const stepped = () =>
    [plain, scaled].map(({ trainer, batch }) => (descend(trainer, batch, 0.1), trainer.save().weights));
  range(2).forEach(() =>
    expect(stepped()[1].get('block1/head')).toEqual(plain.trainer.save().weights.get('block1/head')),
  );
  const [a, b] = stepped();
  expect(b.get('block1/head')).not.toEqual(a.get('block1/head'));
  expect(b.get('block1/mix/filter')).toEqual(a.get('block1/mix/filter'));
  scaled.resize({ ...scaled.sizes, 'block1/kernel.y': 7, 'block1/kernel.x': 3 });
  stepped();
  expect(scaled.scalings['block1/kernel'].factors).toHaveLength(21);
  [plain, scaled].forEach(({ trainer }) => trainer.dispose());
});

test('a sized network learns from a teacher', () => {
  const plain = setUp(IMAGES);
  const { graph } = plain.trainer.member;
  const teacher = { graph, weights: scrambledWeights(graph, 5) };
  const taught = setUp(IMAGES, {}, { ...CLASSIFICATION, teacher, labels: 'none' });
  const losses = range(20).map(() => taught.trainer.step(taught.batch, 0.002));
  expect(losses[0]).not.toBeCloseTo(plain.trainer.score(plain.batch, ROUTE).loss, 2);
  expect(losses.at(-1)).toBeLessThan(0.8 * losses[0]);
  [plain, taught].forEach(({ trainer }) => trainer.dispose());
});

test('tfjs-node gives the same gradients', async ({ skip }) => {
  const gradients = () => {
    const { space, batch, trainer, resize } = setUp(SIGNALS, { sgs: true });
    resize({
      ...initialSizes(space.extents),
      depth: 2,
      trunk: 12,
      'block1/out': 9,
      'block1/resolution': 10,
    });
    const bySize = descend(trainer, batch, 0.1);
    trainer.dispose();
    return Object.values(bySize);
  };
  const builtin = gradients();
  await useTensorflow(skip);
  expectClose(gradients(), builtin, 1e-5);
});
