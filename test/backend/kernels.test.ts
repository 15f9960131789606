import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { KERNELS, MOST_JOBS } from '../../src/backend/builtin/job.js';
import { expectClose } from '../helpers/compare.js';
import { cases, evaluate } from '../helpers/kernel-cases.js';
import { registerTiers, TIERS } from '../helpers/tiers.js';

beforeAll(async () => {
  tf.env().set('IS_NODE', false); // Silences the CPU backend's advice to install another one.
  await registerTiers();
});

describe("the built-in kernels and their gradients equal tfjs's CPU backend, in every build, on 1 and 2 threads", () => {
  test.each(cases)('$name', async (example) => {
    const expected = await evaluate('cpu', example);
    for (const tier of TIERS) {
      const [one, two] = [await evaluate(`${tier}-1`, example), await evaluate(`${tier}-2`, example)];
      expect(one.map(({ shape }) => shape)).toEqual(expected.map(({ shape }) => shape));
      one.forEach(({ values }, index) =>
        expectClose(
          values,
          expected[index].values,
          2e-5,
          `${index ? `gradient ${index}` : 'the output'} on ${tier}`,
        ),
      );
      // Bit for bit, so that a seed gives the same run on any number of cores.
      two.forEach(({ values }, index) => expectClose(values, one[index].values, 0, `2 threads of ${tier}`));
    }
  });

  test('the cases reach every kernel', async () => {
    await tf.setBackend('fused-2');
    const { pool } = tf.backend();
    const run = vi.spyOn(pool, 'run');
    for (const example of cases) await evaluate('fused-2', example);
    expect([...new Set(run.mock.calls.map(([name]) => name))].sort()).toEqual([...KERNELS]);
  });
});

test.each(TIERS.flatMap((tier) => [`${tier}-1`, `${tier}-2`]))(
  'on %s, more kernels than the board holds run in order, in memory that is reused',
  async (backend) => {
    await tf.setBackend(backend);
    const one = tf.scalar(1);
    let total = tf.zeros([1000]);
    for (let step = 0; step < 3 * MOST_JOBS; step++) {
      const before = total;
      total = tf.tidy(() =>
        tf.add(step % 700 === 0 ? tf.neg(tf.neg(before)) : before, step % 900 === 0 ? tf.ones([1000]) : one),
      );
      before.dispose();
    }
    expect(new Set(total.dataSync())).toEqual(new Set([3 * MOST_JOBS]));
  },
);

test('a kernel that traps is named, and the pool goes on', async () => {
  await tf.setBackend('fused-2');
  const { pool } = tf.backend();
  pool.run('fill', 1000, 1, [2 ** 31, 0]);
  expect(() => pool.finish()).toThrow('The kernel fill failed.');
  expect([...tf.add([1, 2], 1).dataSync()]).toEqual([2, 3]);
});

test('values read from a tensor survive the reuse of its memory', async () => {
  await tf.setBackend('fused-1');
  const values = tf.tidy(() => tf.add([1, 2, 3], 1).dataSync());
  tf.tidy(() => tf.add([7, 8, 9], 1).dataSync());
  expect([...values]).toEqual([2, 3, 4]);
});
