import { expect, test } from 'vitest';
import { softmax } from '../../src/estimators/softmax.js';
import { costAt, countedCost, rangeOf, wholeCosts } from '../../src/search/cost.js';
import { budgetPricing, budgetPrior } from '../../src/search/pricing.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';

function priorFor(space, share) {
  const graph = buildSpace(space);
  const cost = countedCost(graph, 'macs');
  const costs = wholeCosts(graph, cost);
  const budget = share * rangeOf(costs).most;
  return { costs, budget, prior: budgetPrior(graph, budgetPricing(graph, [{ cost, amount: budget }], [])) };
}

test.each([0.12, 0.2, 0.35])(
  'at %d of the largest, architectures drawn from the prior cost 1.2 times the aim',
  (share) => {
    const { costs, budget, prior } = priorFor('mbconv', share);
    const random = new Random('prior');
    const drawn = range(4000).map(() =>
      costAt(
        costs,
        prior.map((row) => random.categorical(softmax(row))),
      ),
    );
    expect(mean(drawn) / (0.985 * budget)).toBeCloseTo(1.2, 1);
    expect(prior.flat().every(Number.isFinite)).toBe(true);
  },
);

test('there is none where even odds keep the budget, or where connections are learned', () => {
  expect([priorFor('mbconv', 0.8).prior, priorFor('cell', 0.1).prior]).toEqual([undefined, undefined]);
});
