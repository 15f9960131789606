/** Costs that depend on learned connections, against the derived networks themselves. */
import { beforeAll, describe, expect, test } from 'vitest';
import { softmax } from '../../src/estimators/softmax.js';
import { assign, deriveGraph } from '../../src/graph/derive.js';
import { kernelsOf, spaceKernelsOf } from '../../src/latency/kernels.js';
import {
  costAt,
  countedCost,
  fullWidths,
  isOnPath,
  latencyCost,
  pathCosts,
  rangeOf,
} from '../../src/search/cost.js';
import { expectedCost } from '../../src/search/expected.js';
import { repair, repairAll } from '../../src/search/repair.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { product, range, sum } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { everyArchitecture, smallCells, unusualAssignment } from '../helpers/cells.js';
import { expectClose } from '../helpers/compare.js';
import { simulatedTable } from '../helpers/simulated-device.js';

test('in five cells of five nodes, the kernels that are priced are those of the derived network', () => {
  const space = buildSpace('cell', { input: [1, 64, 64] });
  const { wired } = spaceKernelsOf(space);
  const random = new Random('kernels');
  for (const assignment of range(40).map(() => unusualAssignment(space, random))) {
    const priced = wired.filter((each) => isOnPath(each, space, assignment)).map(({ kernel }) => kernel.key);
    expect(priced.sort()).toEqual(
      kernelsOf(deriveGraph(space, assignment))
        .map(({ key }) => key)
        .sort(),
    );
  }
});

describe.each([
  ['two nodes', smallCells(['identity', 'separable3'], 2, ['normal', 'normal', 'normal'])],
  ['three nodes of one operation', smallCells(['identity'], 3, ['reduction', 'reduction'])],
  ['two nodes that pool', smallCells(['separable3', 'max3'], 2, ['normal', 'normal'])],
  ['both kinds of cell', smallCells(['identity', 'max3'], 1, ['normal', 'reduction', 'normal'])],
])('over all architectures of %s', (_, space) => {
  const all = everyArchitecture(space);
  const drawLogits = (seed) =>
    space.decisions.map(({ options }, decision) => [
      ...new Random(seed, decision).floats(options.length, -2, 2),
    ]);
  const scoreOf = (logits, options) => sum(options.map((option, decision) => logits[decision][option]));
  let time, macs;

  beforeAll(async () => {
    const networks = all.map((options) =>
      deriveGraph(
        space,
        assign(space, (decision) => options[decision]),
      ),
    );
    [time, macs] = [latencyCost(space, await simulatedTable([space]), false), countedCost(space, 'macs')].map(
      (cost) => ({
        costs: pathCosts(space, cost, (term) => term.at(fullWidths(space))),
        exact: networks.map(cost.exact),
      }),
    );
  });

  test('the expected cost is the mean of their own, and has the gradient of that mean', () => {
    for (const { costs, exact } of [time, macs]) {
      const meanAt = (logits) => {
        const rows = logits.map(softmax);
        return sum(
          all.map((options, index) => exact[index] * product(options.map((option, d) => rows[d][option]))),
        );
      };
      const logits = drawLogits(1);
      const { value, gradients } = expectedCost(costs, logits);
      expect(value / meanAt(logits)).toBeCloseTo(1, 10);
      const moved = (d, option, by) => meanAt(logits.with(d, logits[d].with(option, logits[d][option] + by)));
      expectClose(
        gradients.flat().map((slope) => slope / value),
        logits.flatMap((row, d) =>
          row.map((_, o) => (moved(d, o, 1e-4) - moved(d, o, -1e-4)) / 2e-4 / value),
        ),
        1e-8,
      );
    }
  });

  test('infinite logits price a single one', () => {
    const prices = all.map((options) => {
      const logits = space.decisions.map((each, d) =>
        each.options.map((_, o) => (o === options[d] ? 0 : -Infinity)),
      );
      return expectedCost(time.costs, logits).value;
    });
    expectClose(prices, time.exact, 1e-12);
  });

  test('the range runs from the cheapest to the dearest', () => {
    for (const { costs, exact } of [time, macs]) {
      const { least, most } = rangeOf(costs);
      expectClose([least, most], [Math.min(...exact), Math.max(...exact)], 1e-12);
    }
  });

  test('repair finds the likeliest one within the budgets, or else the cheapest', () => {
    const [timeRange, macsRange] = [time, macs].map(({ costs }) => rangeOf(costs));
    const between = ({ least, most }, share) => least + share * (most - least);
    for (const seed of range(8)) {
      const logits = drawLogits(seed);
      const share = 0.103 + 0.1 * seed;
      const best = (fits) =>
        Math.max(...all.flatMap((options, index) => (fits(index) ? scoreOf(logits, options) : [])));
      const [low, high] = [between(timeRange, share - 0.2), between(timeRange, share)];
      expect(scoreOf(logits, repair(time.costs, logits, low, high))).toBeCloseTo(
        best((index) => time.exact[index] >= low && time.exact[index] <= high),
        10,
      );
      const most = between(macsRange, 1 - share);
      const both = [
        { costs: time.costs, low: 0, high },
        { costs: macs.costs, low: 0, high: most },
      ];
      expect(scoreOf(logits, repairAll(both, logits))).toBeCloseTo(
        best((index) => time.exact[index] <= high && macs.exact[index] <= most),
        10,
      );
    }
    expect(costAt(time.costs, repair(time.costs, drawLogits(0), 0, 0))).toBeCloseTo(timeRange.least, 12);
  });
});
