import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { readArchitecture } from '../../src/graph/architecture.js';
import { prune, search, train } from '../../src/index.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { mean, product, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { scalingOf, spatialDependence } from '../../src/train/sgs.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { hastyProfile, scratch, stopAt, stripesFolder } from '../helpers/files.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';
import { useTensorflow } from '../helpers/tensorflow.js';
import { need } from '../helpers/tools.js';

const useBuiltin = () => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress);

/** Convolutions side by side, summed before their batch norm. */
function branched(kernels, input = [2, 7, 6]) {
  const b = new GraphBuilder('branches');
  const x = b.input('input', input);
  const ones = kernels[0].map(() => 1);
  const sum = kernels
    .map((kernel, index) => {
      const reach = kernel.map((taps) => taps >> 1);
      const attributes = { strides: ones, dilations: ones, pads: [...reach, ...reach], group: 1 };
      return b.op('Conv', [x, b.weight(`filter${index}`, [4, input[0], ...kernel])], attributes);
    })
    .reduce((total, branch) => b.op('Add', [total, branch], {}));
  return b.build({ logits: b.linear(b.op('Flatten', [b.relu6(b.batchNorm(sum))], {}), 3) });
}

describe.each([
  ['the built-in backend', useBuiltin],
  ['tfjs-node', useTensorflow],
])('Lemma 1 on %s', (_, activate) => {
  const KERNELS = [
    [3, 5],
    [1, 5],
    [3, 3],
    [1, 1],
  ];
  const BRANCHES_AT_TAP = [1, 2, 2, 2, 1, 2, 3, 4, 3, 2, 1, 2, 2, 2, 1];
  beforeEach(({ skip }) => activate(skip));

  function merged(weights) {
    const filter = new Float32Array(8 * 15);
    KERNELS.forEach(([height, width], index) =>
      weights.get(`filter${index}`).forEach((value, at) => {
        const [pair, y, x] = [Math.floor(at / (height * width)), Math.floor(at / width) % height, at % width];
        filter[15 * pair + 5 * (y + (3 - height) / 2) + x + (5 - width) / 2] += value;
      }),
    );
    return filter;
  }

  test.each(['sgd', 'adam'])(
    'scaling by the count of branches equals training them, with %s',
    (optimizer) => {
      const [parallel, single] = [branched(KERNELS), branched(KERNELS.slice(0, 1))];
      const start = scrambledWeights(parallel, 0);
      const weights = new Map([...start, ['filter0', merged(start)]]);
      const slots = range(optimizer === 'sgd' ? 1 : 2).map(() => new Float32Array(8 * 15));
      const learned = {
        weights,
        optimizer: new Map([['filter0', { steps: 0, slots, scaling: BRANCHES_AT_TAP }]]),
      };
      const settings = { optimizer, momentum: 0.9, weightDecay: 0.05 };
      const trainers = [
        trainerOf(parallel, start, settings),
        new Trainer(single, learned, { ...settings, sgs: true }),
        new Trainer(single, learned, settings),
      ];
      const random = new Random(1);
      const batches = range(8).map(() => randomBatch(single, 6, random));
      const [losses, scaledLosses] = trainers.map((each) => batches.map((batch) => each.step(batch, 0.01)));
      const [branches, scaled, plain] = trainers.map((each) => each.save().weights);
      expectClose(scaledLosses, losses, 1e-5);
      expectClose(scaled.get('filter0'), merged(branches), 1e-5);
      const wanted = merged(branches);
      expect(
        Math.max(...plain.get('filter0').map((value, at) => Math.abs(value - wanted[at]))),
      ).toBeGreaterThan(1e-2);
    },
  );
});

/** Noise that is summed over `reach` places along the rows alone. */
function streaks(shape, reach) {
  const channels = shape[3];
  const noise = new Random('streaks').floats(product(shape) + reach * channels);
  const values = Float32Array.from({ length: product(shape) }, (_, at) =>
    mean(range(reach).map((step) => noise[at + step * channels])),
  );
  return { shape, values };
}

const NUMPY = `
import json, sys, numpy as np
job = json.load(sys.stdin)
maps = np.pad(np.array(job['values']).reshape(job['shape']), [(0, 0), (1, 1), (4, 4), (0, 0)])
H, W = maps.shape[1:3]
bins = 1 + int(np.ceil(np.log2(min(2 ** 13, maps[..., 0].size))))
def entropy(p):
    p = p[p > 0] / p.sum()
    return -(p * np.log(p)).sum()
def dependence(x, i, j):
    p = x[:, max(0, -i):H - max(0, i), max(0, -j):W - max(0, j)]
    q = x[:, max(0, i):H - max(0, -i), max(0, j):W - max(0, -j)]
    joint = np.histogram2d(p.ravel(), q.ravel(), bins, [[x.min(), x.max()]] * 2)[0]
    return (entropy(joint.sum(0)) + entropy(joint.sum(1))) / entropy(joint) - 1
print(json.dumps([dependence(x, i, 2 * j) for x in np.moveaxis(maps, 3, 0) for i in (-1, 0, 1) for j in (-2, -1, 0, 1, 2)]))`;

describe('the scaling of a feature map', () => {
  test.for([
    ['all its pairs', [6, 9, 12, 3], 1e-6],
    ['a sample of them', [40, 12, 24, 8], 5e-3],
  ])("equals NumPy's, from %s", ([, shape, tolerance], { skip }) => {
    const maps = streaks(shape, 12);
    const input = JSON.stringify({ shape, values: [...maps.values] });
    const { stdout } = spawnSync(need('NumPy', skip), ['-c', NUMPY], { input, encoding: 'utf8' });
    expectClose(spatialDependence(maps, [3, 5], [1, 2], [1, 4]).flat(), JSON.parse(stdout), tolerance);
  });

  test('favours the taps that depend on the middle one', () => {
    const taps = scalingOf(spatialDependence(streaks([32, 16, 32, 2], 8), [3, 3], [1, 1]), 5);
    expect(mean(taps)).toBeCloseTo(1, 12);
    expect(taps[4]).toBeGreaterThan(taps[3]);
    expect(taps[3]).toBeGreaterThan(10 * taps[1]);
  });

  test("does not depend on a channel's scale, or on channels that are dead", () => {
    const maps = streaks([8, 8, 8, 3], 4);
    const changed = { ...maps, values: maps.values.map((value, at) => [1024, 1, 0][at % 3] * value) };
    expect(spatialDependence(changed, [3, 3], [1, 1], [1, 1])).toEqual(
      spatialDependence(maps, [3, 3], [1, 1], [1, 1]).slice(0, 2),
    );
  });

  test('follows Eq. 8 in each channel', () => {
    expectClose(
      scalingOf(
        [
          [1, 0.25, 0.0625],
          [1, 0.25, 1],
        ],
        5,
      ),
      [1, 0.625, 0.625].map((value) => value / 0.75),
      1e-12,
    );
  });

  test('is even on a constant map, and positive for taps beyond the map', () => {
    const constant = { shape: [2, 4, 4, 1], values: new Float32Array(32) };
    expect(scalingOf(spatialDependence(constant, [3, 3], [1, 1]), 5)).toEqual(range(9).fill(1));
    expect(
      Math.min(...scalingOf(spatialDependence(streaks([8, 2, 2, 4], 2), [7, 7], [1, 1]), 5)),
    ).toBeGreaterThan(0);
  });
});

describe('a trainer', () => {
  beforeAll(useBuiltin);

  test.each([
    ['images', [3, 3], [2, 7, 6]],
    ['sequences', [5], [2, 30]],
  ])("measures a layer's input of %s at each interval, and leaks nothing", (_, kernel, input) => {
    const graph = branched([kernel], input);
    const before = tf.memory().numTensors;
    const trainer = trainerOf(graph, scrambledWeights(graph, 0), {
      optimizer: 'adam',
      sgs: true,
      sgsEvery: 2,
      sgsK: 3,
    });
    const [random, shape] = [new Random(2), [6, input.length === 3 ? input[1] : 1, input.at(-1), 2]];
    const batches = range(6).map(() => ({
      inputs: [{ shape, values: random.floats(product(shape)) }],
      labels: new Int32Array(6),
    }));
    const scalings = batches.map(
      (batch) => (trainer.step(batch, 0.01), trainer.save().optimizer.get('filter0').scaling),
    );
    const [third, fifth] = [batches[2], batches[4]].map(({ inputs: [images] }) =>
      scalingOf(
        spatialDependence(
          images,
          [kernel.at(-2) ?? 1, kernel.at(-1)],
          [1, 1],
          [(kernel.at(-2) ?? 1) >> 1, kernel.at(-1) >> 1],
        ),
        3,
      ),
    );
    expect(scalings).toEqual([undefined, undefined, third, third, fifth, fifth]);
    trainer.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });
});

describe('--sgs', () => {
  const QUICK = { data: stripesFolder(), profile: hastyProfile(), epochs: 2, batchSize: 16, threads: 1 };
  const SCALED = { ...QUICK, sgs: true, sgsEvery: 4 };
  const architecture = 'reference-28';
  const scaledFilters = ({ files }) =>
    [...readCheckpoint(files.checkpoint).learned.optimizer.values()].filter(({ scaling }) => scaling).length;
  let whole;
  beforeAll(async () => void (whole = await train({ ...SCALED, architecture, out: scratch('run') })));

  test('changes the weights of the export, and nothing of its graph', async () => {
    const plain = await train({ ...QUICK, architecture, out: scratch('run') });
    const [own, other] = [whole, plain].map(({ files }) => readFileSync(files.model));
    expect(readArchitecture(whole.files.architecture)).toEqual(readArchitecture(plain.files.architecture));
    expect(own.length).toBe(other.length);
    expect(own.equals(other)).toBe(false);
    expect([whole, plain].map(scaledFilters)).toEqual([7, 0]);
    await expect(train({ out: plain.out, resume: true, sgs: true })).rejects.toThrow('It is finished');
  });

  test('resumes to the same model', async () => {
    const out = scratch('run');
    await expect(train({ ...SCALED, architecture, out }, stopAt('Training', 'epoch 2'))).rejects.toThrow(
      'stopped',
    );
    const { files } = await train({ out, resume: true });
    expect(readFileSync(files.model).equals(readFileSync(whole.files.model))).toBe(true);
  });

  test('works in a search and in a pruning', async () => {
    const options = { ...SCALED, searchEpochs: 1, epochs: 1 };
    const found = await search({ ...options, space: 'mbconv', budget: '0.2Mmacs', out: scratch('run') });
    const pruned = await prune({
      ...options,
      model: whole.files.model,
      budget: '0.2Mmacs',
      out: scratch('run'),
    });
    expect(Math.min(...[found, pruned].map(scaledFilters))).toBeGreaterThan(0);
  });

  test.each([
    [{ sgs: true }, '--sgs had no effect'],
    [{ sgsK: 2 }, 'without --sgs'],
  ])('warns where %o does nothing', async (options, text) => {
    const warnings = [];
    const onProgress = ({ type, message }) => type === 'warning' && warnings.push(message);
    await train({ ...QUICK, ...options, architecture, epochs: 1, out: scratch('run') }, { onProgress });
    expect(warnings.join()).toContain(text);
  });
});
