import { readFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Heap } from '../../src/backend/builtin/heap.js';
import { selectBackend } from '../../src/backend/select.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { isTrainable, weightRoles } from '../../src/graph/weights.js';
import { importModel } from '../../src/runtime/import.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { mean, range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { cosineSchedule } from '../../src/train/settings.js';
import { Trainer } from '../../src/train/trainer.js';
import { expectClose } from '../helpers/compare.js';
import { fixture } from '../helpers/files.js';
import { gatedSum } from '../helpers/gated-sum.js';
import { randomBatch, scrambledWeights, trainerOf } from '../helpers/models.js';
import { useTensorflow } from '../helpers/tensorflow.js';

const useBuiltin = () => selectBackend({ backend: 'builtin', threads: 2 }, ignoreProgress);
const everyOp = await importModel(fixture('pytorch/every-op.onnx'));

describe.each([
  ['the built-in backend', useBuiltin],
  ['tfjs-node', useTensorflow],
])('a network with every op equals PyTorch on %s', (_, activate) => {
  const pytorch = JSON.parse(readFileSync(fixture('pytorch/every-op.json'), 'utf8'));
  const { graph, weights } = everyOp;
  const batch = {
    inputs: [{ shape: [5, 11, 8, 3], values: Float32Array.from(pytorch.pixels) }],
    labels: Int32Array.from(pytorch.labels),
  };
  beforeEach(({ skip }) => activate(skip));

  test('in its logits', () => {
    expectClose(trainerOf(graph, weights).outputs(batch)[0].values, pytorch.logits, 1e-5);
  });

  test.each(['sgd', 'adam'])('in its losses and weights over four steps of %s', (optimizer) => {
    const trainer = trainerOf(graph, weights, { optimizer });
    expectClose(
      range(4).map(() => trainer.step(batch, 0.02)),
      pytorch[optimizer].losses,
    );
    for (const [name, values] of Object.entries(pytorch[optimizer].weights)) {
      expectClose(trainer.save().weights.get(name), values, 1e-4, name);
    }
  });
});

describe('a supernet', () => {
  const space = buildSpace('mbconv', { input: [1, 12, 12], classes: 3 });
  const weights = scrambledWeights(space, 0);
  const batch = randomBatch(space, 6, new Random(0));
  const assignment = { ...randomAssignment(space, new Random(1)), block2: 9 };
  beforeAll(useBuiltin);

  test('has the gate gradients of the sum over all its paths', () => {
    const gates = space.decisions.map(({ name, options }) =>
      options.map((_, option) => tf.scalar(Number(option === assignment[name]))),
    );
    const loss = () =>
      tf.losses.softmaxCrossEntropy(
        tf.oneHot(batch.labels, 3),
        gatedSum(space, weights, batch, gates, 'batch'),
      );
    const { value, grads } = tf.valueAndGrads(loss)(gates.flat());
    const trainer = trainerOf(space, weights);
    const all = trainer.differentiate(
      batch,
      { assignment },
      { options: gates.map((row) => range(row.length)) },
    );
    expect(all.loss).toBeCloseTo(value.dataSync()[0], 4);
    expectClose(
      all.byOption.flat(),
      grads.map((gradient) => gradient.dataSync()[0]),
    );
    expect(Math.max(...all.byOption.flat().map(Math.abs))).toBeGreaterThan(0.05);

    const pairs = space.decisions.map(({ name, options }) => [
      (assignment[name] + 1) % options.length,
      assignment[name],
    ]);
    const two = trainer.differentiate(batch, { assignment }, { options: pairs });
    expect(two.byOption).toEqual(
      pairs.map((pair, decision) => pair.map((option) => all.byOption[decision][option])),
    );
    for (const [name, values] of trainer.save().weights)
      expectClose(values, weights.get(name), 0, `frozen ${name}`);
  });

  test('as a soft mixture, has the loss and the gradients of the weighted sum of its paths', () => {
    const random = new Random('mixture');
    const rows = space.decisions.map(({ options }) => [...random.floats(options.length, 0.05, 0.3)]);
    const gates = rows.map((row) => row.map((weight) => tf.scalar(weight)));
    const { value, grads } = tf.valueAndGrads(() =>
      tf.losses.softmaxCrossEntropy(
        tf.oneHot(batch.labels, 3),
        gatedSum(space, weights, batch, gates, 'batch'),
      ),
    )(gates.flat());
    const mixture = Object.fromEntries(space.decisions.map(({ name }, decision) => [name, rows[decision]]));
    const trainer = trainerOf(space, weights);
    const options = rows.map((row) => range(row.length));
    const { loss, byOption } = trainer.differentiate(batch, { assignment, mixture }, { options, rate: 0.1 });
    expect(loss).toBeCloseTo(value.dataSync()[0], 4);
    expectClose(
      byOption.flat(),
      grads.map((gradient) => gradient.dataSync()[0]),
      1e-3,
    );
    const closed = `block2/k5e3/expand/filter`;
    expect(trainer.save().weights.get(closed)).not.toEqual(weights.get(closed));
  });

  test('has the gradients of finite differences by a gain on the channels of a weight', () => {
    const trainer = trainerOf(space, weights);
    for (const name of ['head/scale', 'classifier/matrix']) {
      const gain = new Random(name).floats(space.weights[name][0], 0.5, 1);
      const route = (values) => ({ assignment, gains: new Map([[name, values]]) });
      const gradient = trainer.differentiate(batch, route(gain), { factors: true }).byGain.get(name);
      const at = (by) =>
        trainer.score(batch, route(gain.map((value, c) => value + by * Math.sign(gradient[c])))).loss;
      const slope = gradient.reduce((total, value) => total + Math.abs(value), 0);
      expect((at(0.002) - at(-0.002)) / 0.004 / slope).toBeCloseTo(1, 1);
    }
  });

  test('changes the weights of the live path only, even where others have momentum', () => {
    const trainer = trainerOf(space, weights);
    trainer.step(batch, 0.1, randomAssignment(space, new Random(2)));
    const before = trainer.save().weights;
    trainer.step(batch, 0.1, assignment);
    const changed = [...trainer.save().weights].filter(([name, values]) =>
      values.some((value, i) => value !== before.get(name)[i]),
    );
    const live = [...weightRoles(deriveGraph(space, assignment))].filter(([, role]) => isTrainable(role));
    const [changedNames, liveNames] = [changed, live].map((weights) => weights.map(([name]) => name));
    expect(liveNames).toEqual(expect.arrayContaining(changedNames));
    // The next batch norm cancels a projection's offset, so its gradient is 0.
    expect(changedNames).toEqual(
      expect.arrayContaining(liveNames.filter((name) => !name.endsWith('project/offset'))),
    );
  });

  test.each(['sgd', 'adam'])(
    'goes on from its saved state as if it had never stopped, with %s',
    (optimizer) => {
      const settings = { optimizer, momentum: 0.9, weightDecay: 0.05 };
      const trainer = trainerOf(space, weights, settings);
      trainer.step(batch, 0.01, assignment);
      const restored = new Trainer(space, trainer.save(), settings);
      const [straight, resumed] = [trainer, restored].map((each) =>
        range(3).map(() => each.step(batch, 0.01, assignment)),
      );
      expect(resumed).toEqual(straight);
    },
  );

  test('holds no more memory after more steps, and none once disposed, even after running out of it', async () => {
    const held = () => [tf.memory().numTensors, tf.backend().heap.sizes.size];
    const before = held();
    const trainer = trainerOf(space, weights);
    const round = async () => {
      trainer.step(batch, 0.01, assignment);
      trainer.differentiate(
        batch,
        { assignment },
        { options: space.decisions.map(({ options }) => range(options.length)) },
      );
      await trainer.estimateStatistics([batch], assignment);
      trainer.outputs(batch, assignment);
      return held();
    };
    const [first, , third] = [await round(), await round(), await round()];
    expect(third).toEqual(first);
    const allocate = vi.spyOn(tf.backend().heap, 'allocate');
    onTestFinished(() => allocate.mockRestore());
    trainer.step(batch, 0.01, assignment);
    const allocations = allocate.mock.calls.length;
    for (let failing = 1; failing < allocations; failing += 7) {
      let calls = 0;
      allocate.mockImplementation((count) => {
        if (++calls === failing) throw new Error('out of memory');
        return Heap.prototype.allocate.call(tf.backend().heap, count);
      });
      expect(() => trainer.step(batch, 0.01, assignment)).toThrow('out of memory');
    }
    trainer.dispose();
    expect(held()).toEqual(before);
  });
});

test('re-estimated batch-norm statistics are the mean and variance of all the images together', async () => {
  await useBuiltin();
  const b = new GraphBuilder('norm');
  const graph = b.build({ y: b.batchNorm(b.input('input', [3, 4, 5])) });
  const batches = range(3).map((index) => {
    const batch = randomBatch(graph, 4, new Random(index));
    const [images] = batch.inputs;
    images.values = images.values.map((value, i) => value * (1 + (i % 3)) + index);
    return batch;
  });
  const trainer = trainerOf(graph, scrambledWeights(graph, 0));
  await trainer.estimateStatistics(batches);
  const channels = range(3).map((c) =>
    batches.flatMap(({ inputs }) => [...inputs[0].values].filter((_, i) => i % 3 === c)),
  );
  const { weights } = trainer.save();
  expectClose(weights.get('mean'), channels.map(mean), 1e-5);
  expectClose(
    weights.get('variance'),
    channels.map((values) => mean(values.map((x) => x ** 2)) - mean(values) ** 2),
    1e-5,
  );
});

test('the learning rate ramps up, then follows a cosine to 0', () => {
  expectClose(
    [0, 14, 250, 500, 999].map((step) => cosineSchedule(step, 1000)),
    [1 / 30, 0.49976, 0.85355, 0.5, 0],
    1e-5,
  );
  expect(cosineSchedule(0, 1)).toBe(1);
});
