/** Each op against plain loops in double precision, and its gradients against finite differences of those loops. */
import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test } from 'vitest';
import { gradientsOf } from '../../src/backend/gradients.js';
import * as ops from '../../src/backend/ops.js';
import { InputError } from '../../src/support/errors.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { HAS_TENSORFLOW, TENSORFLOW, useTensorflow } from '../helpers/tensorflow.js';
import { CASES, CURVES } from '../helpers/op-cases.js';
import { registerTiers, TIERS } from '../helpers/tiers.js';

const ENGINES = [...(HAS_TENSORFLOW ? [TENSORFLOW] : []), 'fused-2', ...TIERS.map((tier) => `${tier}-1`)];
/** The gradient of a larger input is checked at this many places. */
const PLACES = 24;
const STEP = 1e-6;

beforeAll(async () => {
  if (HAS_TENSORFLOW) await useTensorflow();
  await registerTiers();
});

/** The output, and the gradients of its dot product with `weights`. */
async function evaluate(name, run, inputs, weights) {
  await tf.setBackend(name);
  // A kernel that leaves part of its output unwritten, or lets padding lanes leak, then shows NaN.
  const backend = tf.backend();
  backend.withScratch?.(2 ** 19, (address) => backend.heap.floats(address, 2 ** 19).fill(NaN));
  const before = tf.memory().numTensors;
  const result = tf.tidy(() => {
    const tensors = inputs.map(({ shape, values }) => tf.tensor(values, shape));
    const output = run(...tensors);
    const { grads } = gradientsOf(
      () => tf.sum(tf.mul(run(...tensors), tf.tensor(weights, output.shape))),
      tensors,
    );
    return [output, ...grads].map((tensor) => ({ shape: tensor.shape, values: tensor.dataSync() }));
  });
  expect(tf.memory().numTensors).toBe(before);
  return result;
}

test.each(CASES)('$name', async ({ name, shapes, run, reference }) => {
  const random = new Random(name);
  const inputs = shapes.map((shape) => ({ shape, values: [...random.floats(product(shape), -1, 1)] }));
  const expected = reference(...inputs);
  const weights = random.floats(expected.values.length, -1, 1);
  const lossAt = (input, place, step) => {
    const moved = {
      ...inputs[input],
      values: inputs[input].values.with(place, inputs[input].values[place] + step),
    };
    return sum(reference(...inputs.with(input, moved)).values.map((value, i) => value * weights[i]));
  };
  const slopes = inputs.map(({ values: { length } }, input) =>
    (length > PLACES ? [length - 1, ...range(PLACES).map(() => random.below(length))] : range(length)).map(
      (place) => [place, (lossAt(input, place, STEP) - lossAt(input, place, -STEP)) / (2 * STEP)],
    ),
  );
  const results = {};
  for (const engine of ENGINES) {
    const [output, ...gradients] = (results[engine] = await evaluate(engine, run, inputs, weights));
    expect(output.shape).toEqual(expected.shape);
    expectClose(output.values, expected.values, 1e-5, `the output on ${engine}`);
    gradients.forEach(({ values }, input) => {
      expect(values.every(Number.isFinite)).toBe(true);
      const [found, wanted] = [
        slopes[input].map(([place]) => values[place]),
        slopes[input].map(([, slope]) => slope),
      ];
      expectClose(found, wanted, 2e-5, `gradient ${input} on ${engine}`);
    });
  }
  expect(results['fused-2']).toEqual(results['fused-1']);
});

describe.each(ENGINES)('on %s', (engine) => {
  const on = (run, ...lists) =>
    evaluate(
      engine,
      run,
      lists.map((values) => ({ shape: [values.length], values })),
      lists[0].map(() => 1),
    ).then((tensors) => tensors.map(({ values }) => [...values]));

  test.each(CURVES)('$curve at $alpha is right at each point, near 0 and far from it', async (example) => {
    const { curve, alpha, exact, reach = 1e30, isPositive } = example;
    const sizes = [1e-6, 1e-3, ...range(80).map((i) => 0.05 + i / 7), 19, 33, 80, 200, 3000, 1e6, 1e12, 1e30];
    const points = sizes
      .filter((size) => size <= reach)
      .flatMap((size) => (isPositive ? size : [size, -size]))
      .map(Math.fround);
    const [values, slopes] = await on((x) => ops.activate(x, curve, { alpha }), points);
    points.forEach((x, i) => {
      const step = ['sin', 'cos'].includes(curve)
        ? 2 ** -14
        : Math.abs(x) * 1e-4 * (Math.abs(x) < 100 ? 0.1 : 1);
      expectClose([values[i]], [exact(x)], 2e-6, `the value at ${x}`);
      expectClose([slopes[i]], [(exact(x + step) - exact(x - step)) / (2 * step)], 4e-6, `the slope at ${x}`);
    });
  });

  test('powers of 0 and of negative numbers, and the corner of abs', async () => {
    const power = (alpha) => on((x) => ops.activate(x, 'power', { alpha }), [0, -2]);
    expect(await power(0)).toEqual([
      [1, 1],
      [0, 0],
    ]);
    expect(await power(1)).toEqual([
      [0, -2],
      [1, 1],
    ]);
    expect(await power(1.5)).toEqual([
      [0, NaN],
      [0, NaN],
    ]);
    expect(await on((x) => ops.activate(x, 'abs'), [0, -2])).toEqual([
      [0, 2],
      [0, -1],
    ]);
  });

  test.each(CURVES)(
    '$curve at $alpha passes a NaN on, so that divergence reaches the loss',
    async ({ curve, alpha }) => {
      expect((await on((x) => ops.activate(x, curve, { alpha }), [NaN]))[0]).toEqual([NaN]);
    },
  );

  test.each([-Infinity, -3e38])('a softmax gives nothing to a score of %s', async (low) => {
    const row = [low, 1000, low, low, 1000, low];
    const [values, slopes] = await on((x) => tf.mul(ops.softmax(x), range(6)), row);
    expectClose(values, [0, 0.5, 0, 0, 2, 0], 1e-6);
    expect([values[5], Math.abs(slopes[5])]).toEqual([0, 0]);
    expectClose(slopes, [0, -0.75, 0, 0, 0.75, 0], 1e-6);
    const [logs, logSlopes] = await on(ops.logSoftmax, row);
    expect(logs[0]).toBe(Math.fround(low));
    expectClose([logs[1], ...logSlopes], [-Math.LN2, 1, -2, 1, 1, -2, 1], 1e-6);
  });

  test('an infinity in the branch that `where` does not take goes nowhere', async () => {
    const found = await on((a, b) => ops.where(tf.tensor([1, 0]), a, b), [1, Infinity], [-Infinity, 2]);
    expect(found).toEqual([
      [1, 2],
      [1, 0],
      [0, 1],
    ]);
  });

  test('equal maxima share the gradient', async () => {
    expect(await on(ops.maximum, [1, 2], [1, -Infinity])).toEqual([
      [1, 2],
      [0.5, 1],
      [0.5, 0],
    ]);
    expect(await on((x) => ops.broadcastTo(ops.reduceMax(x, [0]), [3]), [2, -Infinity, 2])).toEqual([
      [2, 2, 2],
      [1.5, 0, 1.5],
    ]);
  });

  test('a layer norm stays accurate far from 0', async () => {
    const [values] = await on(
      (x) => ops.normalise(x, { epsilon: 0, centred: true }),
      [4095, 4097, 4095, 4097],
    );
    expectClose(values, [-1, 1, -1, 1], 1e-6);
  });

  test('an index outside the table is refused', async () => {
    await expect(on((x) => ops.gather(x, Int32Array.of(0, 2), 0), [1, 2])).rejects.toThrow(InputError);
    await expect(on((x) => ops.gather(x, Int32Array.of(-3), 0), [1, 2])).rejects.toThrow(
      'entry -3 of a table that has 2',
    );
  });
});
