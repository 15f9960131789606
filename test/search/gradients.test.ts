import { describe, expect, test } from 'vitest';
import { binaryGateGradient, rescaled } from '../../src/estimators/binary-gates.js';
import { softmax } from '../../src/estimators/softmax.js';
import { expectedCost } from '../../src/search/expected.js';
import { range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';

const random = new Random('gradients');
const rows = (low, high) => [3, 7, 2, 6].map((count) => [...random.floats(count, low, high)]);

function finiteDifferences(f, logits) {
  const nudged = (decision, option, by) =>
    f(logits.with(decision, logits[decision].with(option, logits[decision][option] + by)));
  return logits.map((row, decision) =>
    row.map((_, option) => (nudged(decision, option, 1e-5) - nudged(decision, option, -1e-5)) / 2e-5),
  );
}

describe('expected latency', () => {
  const costs = { fixed: 0.3, options: rows(0, 2) };

  test('is the mean over all architectures', () => {
    const logits = rows(-2, 2);
    let architectures = [{ chance: 1, ms: costs.fixed }];
    logits.forEach((row, decision) => {
      const total = sum(row.map(Math.exp));
      architectures = architectures.flatMap(({ chance, ms }) =>
        row.map((logit, option) => ({
          chance: (chance * Math.exp(logit)) / total,
          ms: ms + costs.options[decision][option],
        })),
      );
    });
    expect(expectedCost(costs, logits).value).toBeCloseTo(
      sum(architectures.map(({ chance, ms }) => chance * ms)),
      12,
    );
  });

  test.each([0.1, 2, 10])('has the gradient of finite differences, at logits within ±%d', (spread) => {
    const logits = rows(-spread, spread);
    const expected = finiteDifferences((nudged) => expectedCost(costs, nudged).value, logits);
    expectClose(expectedCost(costs, logits).gradients.flat(), expected.flat(), 1e-8);
  });
});

describe('binary gates', () => {
  // For a loss that is linear in the gates, Eq. 4 is the exact gradient of the expected loss.
  const slopes = rows(-1, 1);
  const logits = rows(-1, 1);
  const linear = (seen = []) => ({
    lossAndGradient(open, options) {
      seen.push({ open, options });
      return {
        loss: 0,
        gradients: options.map((row, decision) => row.map((option) => slopes[decision][option])),
      };
    },
  });
  const expectedLoss = (values) => (at) =>
    sum(at.flatMap((row, decision) => softmax(row).map((p, option) => p * values[decision][option])));

  test('over all paths give the exact gradient of a linear loss', () => {
    const { gradients } = binaryGateGradient(logits, new Random(0), linear(), 'all');
    expectClose(gradients.flat(), finiteDifferences(expectedLoss(slopes), logits).flat(), 1e-8);
  });

  test('over two paths give it as if the others did not exist', () => {
    const { gradients, options } = binaryGateGradient(logits, new Random(0), linear(), 'two');
    const kept = (values) => options.map((pair, decision) => pair.map((option) => values[decision][option]));
    expect(options.map((pair) => new Set(pair).size)).toEqual([2, 2, 2, 2]);
    expectClose(gradients.flat(), finiteDifferences(expectedLoss(kept(slopes)), kept(logits)).flat(), 1e-8);
  });

  test('draw the pair from the path weights without replacement, and the open gate from the pair', () => {
    const [seen, draws] = [[], new Random(1)];
    range(20_000).forEach(() => binaryGateGradient([[1, 0, -1]], draws, linear(seen), 'two'));
    const p = softmax([1, 0, -1]);
    for (const [open, closed] of [
      [0, 1],
      [0, 2],
      [1, 0],
      [1, 2],
      [2, 0],
      [2, 1],
    ]) {
      const pair = p[open] * p[closed] * (1 / (1 - p[open]) + 1 / (1 - p[closed]));
      const count = seen.filter((step) => step.open[0] === open && step.options[0].includes(closed)).length;
      // Four standard errors.
      expect(Math.abs(count / 20_000 - (pair * p[open]) / (p[open] + p[closed]))).toBeLessThan(0.014);
    }
  });

  test('rescaling keeps the weights of unsampled paths, and the updated ratio of the sampled ones', () => {
    const [before, after] = [logits[1], rescaled(logits[1], [5, 2], [3, 1])].map(softmax);
    for (const option of [0, 1, 3, 4, 6]) expect(after[option]).toBeCloseTo(before[option], 12);
    expect(after[5] / after[2]).toBeCloseTo(Math.exp(2), 10);
  });
});
