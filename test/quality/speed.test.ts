import { expect, test } from 'vitest';
import { compareSpeed, isTooClose } from '../../src/quality/speed.js';
import { loadProfile } from '../../src/runtime/profile.js';
import { Random } from '../../src/support/random.js';

/** Its speed jumps between 1 and 4 times the usual, and each session is a few percent off. */
function sharedRunner(seed) {
  const [random, times] = [new Random('runner', seed), []];
  let slowness = 1;
  return {
    profile: loadProfile('cpu'),
    device: {},
    sessions: times,
    load: async ({ ms }) => times.push(ms * Math.exp(0.02 * random.normal())) - 1,
    release: async () => {},
    time: async (ids) =>
      ids.map((id) => {
        if (random.uniform() < 0.1) slowness = 1 + 3 * random.uniform();
        return { times: [times[id] * slowness * Math.exp(0.03 * random.normal())] };
      }),
  };
}

const compared = (target, budget) => compareSpeed(target, [{ ms: 5 }, { ms: 3.5 }], budget, () => {});

test('the ratio holds on a machine whose speed moves fourfold, and its interval is honest', async () => {
  let covered = 0;
  for (let seed = 0; seed < 100; seed++) {
    const { ratio, low, high, met } = await compared(sharedRunner(seed), null);
    expect(Math.abs(ratio / 0.7 - 1)).toBeLessThan(0.06);
    expect(met).toBe(true);
    covered += Number(low <= 0.7 && 0.7 <= high);
  }
  expect(covered / 100).toBeGreaterThanOrEqual(0.9);
});

test('a clear verdict takes five pairs of sessions, and a close one more', async () => {
  const [fast, slow, close] = [1, 2, 3].map(sharedRunner);
  expect(await compared(fast, 0.8)).toMatchObject({ met: true, budget: 0.8 });
  expect(await compared(slow, 0.6)).toMatchObject({ met: false });
  expect(isTooClose(await compared(close, 0.7))).toBe(true);
  expect([fast, slow, close].map(({ sessions }) => sessions.length)).toEqual([10, 10, 30]);
});
