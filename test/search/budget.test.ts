import { describe, expect, test, vi } from 'vitest';
import { assignmentMs, latencyRange } from '../../src/latency/predict.js';
import { feasibleBudgetMs, parseBudget } from '../../src/search/budget.js';
import { repair } from '../../src/search/repair.js';
import { settle } from '../../src/search/settle.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';

test.each([
  ['0.8ms', { ms: 0.8 }],
  ['800us', { ms: 0.8 }],
  ['800 µs', { ms: 0.8 }],
  [' .5 MS ', { ms: 0.5 }],
  ['2e-3s', { ms: 2 }],
  ['60%', { share: 0.6 }],
])('the budget "%s" is read', (text, expected) => {
  expect(parseBudget(text)).toEqual(expected);
});

test.each([
  '',
  '5',
  'ms',
  'fast',
  '-1ms',
  '0ms',
  '0%',
  '1,5ms',
  '1.2.3ms',
  '5 min',
  '5ms5',
  '1e999ms',
  'NaN%',
  '0x10ms',
])('the budget "%s" is not', (text) => {
  expect(parseBudget(text)).toBeUndefined();
});

test('the minimum that a refusal names is accepted, in both its forms', () => {
  const limits = { fastestMs: 0.0578412, slowestMs: 0.3027 };
  expect(() => feasibleBudgetMs({ ms: 0.05 }, limits)).toThrow(
    'The minimum is 0.05785 ms, or 19.2% of the slowest',
  );
  expect(feasibleBudgetMs(parseBudget('0.05785 ms'), limits)).toBe(0.05785);
  expect(feasibleBudgetMs(parseBudget('19.2%'), limits)).toBeCloseTo(0.05812, 5);
});

function problem(seed, decisions) {
  const random = new Random('repair', seed);
  const rows = (low, high) => range(decisions).map(() => [...random.floats(4, low, high)]);
  return { costs: { fixedMs: 0.2, optionMs: rows(0, 1) }, logits: rows(-2, 2) };
}

describe('repair', () => {
  const total = (rows, options) => sum(options.map((option, decision) => rows[decision][option]));

  test.each(range(25))('finds what enumeration finds (%d)', (seed) => {
    const { costs, logits } = problem(seed, 5);
    const { fastestMs, slowestMs } = latencyRange(costs);
    const highMs = fastestMs + ((seed + 1) / 25) * (slowestMs - fastestMs);
    const lowMs = seed % 2 === 0 ? 0 : 0.9 * highMs;
    const [best] = range(4 ** 5)
      .map((code) => range(5).map((decision) => (code >> (2 * decision)) & 3))
      .filter(
        (options) =>
          costs.fixedMs + total(costs.optionMs, options) >= lowMs &&
          costs.fixedMs + total(costs.optionMs, options) <= highMs,
      )
      .sort((a, b) => total(logits, b) - total(logits, a));
    expect(repair(costs, logits, lowMs, highMs)).toEqual(best);
  });

  test('takes the slowest below a range that is empty, and the fastest when nothing is below', () => {
    const costs = {
      fixedMs: 1,
      optionMs: [
        [2, 1, 9],
        [1, 0],
      ],
    };
    const logits = [
      [0, 5, 9],
      [0, 5],
    ];
    expect(repair(costs, logits, 5, 6)).toEqual([0, 0]);
    expect(repair(costs, logits, 0, 1.5)).toEqual([1, 1]);
  });
});

describe('settling on an architecture', () => {
  const { costs, logits } = problem(0, 9);
  const space = { decisions: range(9).map((index) => ({ name: `block${index}`, options: range(4) })) };
  const budgetMs = 0.7 * latencyRange(costs).slowestMs;
  const share = async (settings) =>
    assignmentMs(
      costs,
      space,
      await settle({ space, costs, logits, budgetMs, spend: true, ...settings }, ignoreProgress),
    ) / budgetMs;

  test('spends what the learned favourite leaves, unless λ was fixed', async () => {
    const frugal = costs.optionMs.map((row) => row.map((ms) => -ms));
    expect(await share({ logits: frugal })).toBeGreaterThanOrEqual(0.915);
    expect(await share({ logits: frugal, spend: false })).toBeCloseTo(
      latencyRange(costs).fastestMs / budgetMs,
      10,
    );
    expect(await share({ logits: costs.optionMs, spend: false })).toBeLessThanOrEqual(0.945);
  });

  test('leaves it alone when the device agrees with the table', async () => {
    const measureMs = vi.fn(async (assignment) => 1.03 * assignmentMs(costs, space, assignment));
    expect(await share({ measureMs })).toBe(await share({}));
    expect(measureMs).toHaveBeenCalledTimes(1);
  });

  test('repairs it again when the device is slower than the table', async () => {
    const measured =
      1.25 *
      (await share({ measureMs: async (assignment) => 1.25 * assignmentMs(costs, space, assignment) }));
    expect(measured).toBeGreaterThan(0.9);
    expect(measured).toBeLessThan(0.95);
  });
});
