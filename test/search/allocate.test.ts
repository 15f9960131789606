import { expect, test } from 'vitest';
import { channelsOf, widthsOf } from '../../src/graph/channels.js';
import { deriveGraph } from '../../src/graph/derive.js';
import { countMacs } from '../../src/graph/shapes.js';
import { survivors } from '../../src/graph/survivors.js';
import { countParameters } from '../../src/graph/weights.js';
import { allocateMasks, totalError } from '../../src/search/allocate.js';
import { countedCost } from '../../src/search/cost.js';
import { steppedWidths } from '../../src/search/widths.js';
import { mean, range } from '../../src/support/numbers.js';
import { Random } from '../../src/support/random.js';
import { residualNetwork } from '../helpers/costs.js';

const graph = residualNetwork();
const [{ groups, count }, grid] = [channelsOf(graph), steppedWidths(graph, 8)];
const members = grid
  .reduce((all, steps) => all.flatMap((widths) => steps.map((width) => [...widths, width])), [[]])
  .filter((widths) => survivors(graph, {}, widths))
  .map((widths) => {
    const network = deriveGraph(graph, {}, widths.map(range));
    return { widths, macs: countMacs(network), params: countParameters(network) };
  });

test.each([[{ macs: 0.6 }], [{ macs: 0.2 }], [{ macs: 0.5, params: 0.35 }]])(
  'within %o, the widths come near the best of all',
  (shares) => {
    const budgets = Object.entries(shares).map(([unit, share]) => ({
      cost: countedCost(graph, unit),
      amount: share * members.at(-1)[unit],
    }));
    const allowed = members.filter((each) => budgets.every(({ cost, amount }) => each[cost.unit] <= amount));
    const ratios = range(12).map((seed) => {
      const random = new Random('errors', seed);
      const errors = groups.map(({ size }) => {
        const [scale, power] = [10 ** (2 * random.uniform()), 0.7 + 2 * random.uniform()];
        return range(size + 1).map((width) => scale * (1 - width / size) ** power);
      });
      const fitting = { graph, assignment: {}, grid, scores: new Float32Array(count), mayClose: true };
      const widths = widthsOf(allocateMasks(fitting, errors, budgets));
      expect(allowed.map((each) => each.widths)).toContainEqual(widths);
      return totalError(errors, widths) / Math.min(...allowed.map((each) => totalError(errors, each.widths)));
    });
    expect(mean(ratios)).toBeLessThan(1.05);
  },
);
