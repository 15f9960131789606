import { describe, expect, test, vi } from 'vitest';
import { amountOf, checkFeasible, parseBudget } from '../../src/search/budget.js';
import { rangeOf } from '../../src/search/cost.js';
import { repair, repairAll } from '../../src/search/repair.js';
import { settle } from '../../src/search/settle.js';
import { range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { costOfPaths, spaceOfChoices } from '../helpers/costs.js';

test.each([
  ['0.8ms', { unit: 'ms', amount: 0.8 }],
  ['800us', { unit: 'ms', amount: 0.8 }],
  ['800 µs', { unit: 'ms', amount: 0.8 }],
  [' .5 MS ', { unit: 'ms', amount: 0.5 }],
  ['2e-3s', { unit: 'ms', amount: 2 }],
  ['0,8 ms', { unit: 'ms', amount: 0.8 }],
  ['800\u00b5s', { unit: 'ms', amount: 0.8 }],
  ['800\u00a0\u03bcs', { unit: 'ms', amount: 0.8 }],
  ['1\u202f200 us', { unit: 'ms', amount: 1.2 }],
  ['60 %', { unit: 'ms', share: 0.6 }],
  ['６０％', { unit: 'ms', share: 0.6 }],
  ['1,500,000 MACs', { unit: 'macs', amount: 1.5e6 }],
  ['60%', { unit: 'ms', share: 0.6 }],
  ['3Mmacs', { unit: 'macs', amount: 3e6 }],
  ['0.3 GMACs', { unit: 'macs', amount: 3e8 }],
  ['50kparams', { unit: 'params', amount: 5e4 }],
  ['1200 parameters', { unit: 'params', amount: 1200 }],
  ['60%macs', { unit: 'macs', share: 0.6 }],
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
  '1,500ms',
  '1,2,3ms',
  '1.2.3ms',
  '5 min',
  '5ms5',
  '1e999ms',
  'NaN%',
  '0x10ms',
  '3M',
  '3Mflops',
  'macs',
])('the budget "%s" is not', (text) => {
  expect(parseBudget(text)).toBeUndefined();
});

test('the minimum that a refusal names is accepted, in both its forms', () => {
  const check = (text) =>
    checkFeasible(amountOf(parseBudget(text), 0.3027), 'ms', {
      least: 0.0578412,
      whole: 0.3027,
      of: 'the slowest',
    });
  expect(() => check('0.05ms')).toThrow('The minimum is 0.05785 ms, or 19.2% of the slowest');
  expect(() => ['0.05785 ms', '19.2%'].forEach(check)).not.toThrow();
  expect(() => check('19.1%')).toThrow('cannot be reached');
});

function problem(seed, decisions) {
  const random = new Random('repair', seed);
  const rows = (low, high) => range(decisions).map(() => [...random.floats(4, low, high)]);
  return { costs: { fixed: 0.2, options: rows(0, 1) }, logits: rows(-2, 2) };
}

describe('repair', () => {
  const total = (rows, options) => sum(options.map((option, decision) => rows[decision][option]));

  test.each(range(25))('finds what enumeration finds (%d)', (seed) => {
    const { costs, logits } = problem(seed, 5);
    const { least: fastestMs, most: slowestMs } = rangeOf(costs);
    const highMs = fastestMs + ((seed + 1) / 25) * (slowestMs - fastestMs);
    const lowMs = seed % 2 === 0 ? 0 : 0.9 * highMs;
    const [best] = range(4 ** 5)
      .map((code) => range(5).map((decision) => (code >> (2 * decision)) & 3))
      .filter(
        (options) =>
          costs.fixed + total(costs.options, options) >= lowMs &&
          costs.fixed + total(costs.options, options) <= highMs,
      )
      .sort((a, b) => total(logits, b) - total(logits, a));
    expect(repair(costs, logits, lowMs, highMs)).toEqual(best);
  });

  test('takes the slowest below a range that is empty, and the fastest when nothing is below', () => {
    const costs = {
      fixed: 1,
      options: [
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

test.each(range(10))('repair keeps two budgets at once, nearly as well as enumeration (%d)', (seed) => {
  const [{ costs, logits }, other] = [problem(seed, 5), problem(seed + 100, 5).costs];
  const total = (rows, options) => sum(options.map((option, decision) => rows[decision][option]));
  const ranges = [costs, other].map((each) => ({ costs: each, low: 0, high: 0.6 * rangeOf(each).most }));
  const fits = (options) =>
    ranges.every(({ costs, high }) => costs.fixed + total(costs.options, options) <= high);
  const scores = range(4 ** 5)
    .map((code) => range(5).map((decision) => (code >> (2 * decision)) & 3))
    .filter(fits)
    .map((options) => total(logits, options));
  const found = repairAll(ranges, logits);
  expect(fits(found)).toBe(true);
  expect(scores.filter((score) => score > total(logits, found)).length).toBeLessThanOrEqual(
    0.1 * scores.length,
  );
});

describe('settling on an architecture', () => {
  const { costs, logits } = problem(0, 9);
  const space = spaceOfChoices(9, 4);
  const cost = costOfPaths(costs);
  const budget = 0.7 * rangeOf(costs).most;
  async function share({ measure = undefined, ...settings }) {
    const settlement = {
      space,
      budgets: [{ cost, amount: budget, measure }],
      logits,
      spend: true,
      ...settings,
    };
    return cost.exact((await settle(settlement, ignoreProgress)).network) / budget;
  }

  test('spends what the learned favourite leaves, unless λ was fixed', async () => {
    const frugal = costs.options.map((row) => row.map((ms) => -ms));
    expect(await share({ logits: frugal })).toBeGreaterThanOrEqual(0.915);
    expect(await share({ logits: frugal, spend: false })).toBeCloseTo(rangeOf(costs).least / budget, 10);
    expect(await share({ logits: costs.options, spend: false })).toBeLessThanOrEqual(0.945);
  });

  test('leaves it alone when the device agrees with the table', async () => {
    const measure = vi.fn(async (network) => 1.03 * cost.exact(network));
    expect(await share({ measure })).toBe(await share({}));
    expect(measure).toHaveBeenCalledTimes(1);
  });

  test('repairs it again when the device is slower than the table', async () => {
    const measured = 1.25 * (await share({ measure: async (network) => 1.25 * cost.exact(network) }));
    expect(measured).toBeGreaterThan(0.9);
    expect(measured).toBeLessThan(0.95);
  });
});
