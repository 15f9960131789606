/** Costs as functions of widths, the widths that are offered, and the masks that are fitted to budgets. */
import { describe, expect, test } from 'vitest';
import { channelsOf, widthsOf } from '../../src/graph/channels.js';
import { deriveGraph, randomAssignment } from '../../src/graph/derive.js';
import { randomMasks } from '../../src/graph/random-masks.js';
import { pruningSurvey } from '../../src/latency/surveys.js';
import { uniform } from '../../src/search/baselines.js';
import { countedCost, fullWidths, isOnPath, latencyCost } from '../../src/search/cost.js';
import { channelGating, sparseMasks, weightGating } from '../../src/search/gating.js';
import { budgetPricing } from '../../src/search/pricing.js';
import { settle } from '../../src/search/settle.js';
import { corners, fastWidths, steppedWidths } from '../../src/search/widths.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { mean, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { residualNetwork } from '../helpers/costs.js';
import { DEVICES, simulatedTable, simulatedTarget, trueMs } from '../helpers/simulated-device.js';

const graph = residualNetwork({ side: 24, width: 48 });
const { groups, count } = channelsOf(graph);
const tableFor = (block) =>
  simulatedTable([graph], simulatedTarget(undefined, DEVICES.blocked(block)), {
    surveys: [pruningSurvey(graph, 1)],
  });
const times = {
  8: latencyCost(graph, await tableFor(8), true),
  16: latencyCost(graph, await tableFor(16), true),
};
const summed = ({ fixed, terms }, widths) => fixed + sum(terms.map((term) => term.at(widths)));

describe('the terms of a cost add up to that of the derived network', () => {
  test.each(['macs', 'params'])('in %s, for paths and widths together', (unit) => {
    const space = buildSpace('mbconv');
    const cost = countedCost(space, unit);
    for (const seed of range(3)) {
      const random = new Random('terms', seed);
      const assignment = randomAssignment(space, random);
      const masks = fullWidths(space).map((size) => range(1 + random.below(size)));
      const terms = cost.terms.filter((term) => isOnPath(term, space, assignment));
      expect(summed({ ...cost, terms }, widthsOf(masks))).toBe(
        cost.exact(deriveGraph(space, assignment, masks)),
      );
    }
  });

  test('in time, which is also the true time of the device', () => {
    for (const seed of range(10)) {
      const masks = randomMasks(graph, {}, new Random('terms', seed), 8);
      if (masks.some((kept) => kept.length === 0)) continue;
      const network = deriveGraph(graph, {}, masks);
      expect(summed(times[8], widthsOf(masks))).toBeCloseTo(times[8].exact(network), 9);
      expect(times[8].exact(network) / trueMs(network, DEVICES.blocked(8))).toBeCloseTo(1, 1);
    }
  });
});

describe('the expected cost', () => {
  test('in MACs is the mean over all masks (FiGS, Eq. 6)', () => {
    const small = residualNetwork({ width: 2 });
    const [cost, gating] = [countedCost(small, 'macs'), channelGating(small)];
    const open = new Random('open').floats(gating.count);
    const weighted = range(2 ** gating.count).map((code) => {
      const bits = range(gating.count).map((gate) => (code >> gate) & 1);
      const chance = bits.reduce((p, bit, gate) => p * (bit ? open[gate] : 1 - open[gate]), 1);
      return (
        chance *
        summed(
          cost,
          gating.spans.map(({ offset, size }) => sum(bits.slice(offset, offset + size))),
        )
      );
    });
    const { paths } = budgetPricing(small, [{ cost, amount: 1 }], [])([], open);
    expect(paths.fixed / sum(weighted)).toBeCloseTo(1, 5);
  });

  test.each(['ms', 'macs', 'params'])('in %s has the gradient of finite differences', (unit) => {
    const cost = unit === 'ms' ? times[8] : countedCost(graph, unit);
    const pricing = budgetPricing(graph, [{ cost, amount: 1 }], fastWidths(graph, [times[8]]));
    const open = new Random('open').floats(count, 0.2, 1);
    const prices = pricing([], open).byGate({});
    for (const { offset } of groups) {
      const at = (by) => pricing([], open.with(offset, open[offset] + by)).paths.fixed;
      expect(prices[offset] / ((at(1 / 64) - at(-1 / 64)) * 32)).toBeCloseTo(1, 2);
    }
  });
});

describe('the widths on offer', () => {
  const widths = range(32).map((index) => index + 1);
  test.each([
    ['blocks of 8', (width) => 5 + Math.ceil(width / 8), [8, 16, 24, 32]],
    ['blocks of 6', (width) => Math.ceil(width / 6), [6, 12, 18, 24, 30, 32]],
    ['a slow path off the fours', (width) => width * (width % 4 ? 9 : 1), [4, 8, 12, 16, 20, 24, 28, 32]],
    ['a line', (width) => 3 + width, widths.filter((width) => width <= 16 || width % 2 === 0)],
    ['unknown below 30', (width) => (width < 30 ? NaN : width), [30, 32]],
  ])('are the corners of %s', (_, cost, expected) => {
    expect(corners(widths, widths.map(cost))).toEqual(expected);
  });

  test.each([8, 16])('follow the table of a device with blocks of %d', (block) => {
    fastWidths(graph, [times[block]]).forEach((steps, group) => {
      const blocks = range(groups[group].size / block).map((index) => (index + 1) * block);
      expect(steps.filter((width) => width >= block)).toEqual(blocks);
    });
  });
});

describe('fitting masks', () => {
  const grid = fastWidths(graph, [times[8]]);
  const macs = countedCost(graph, 'macs');
  const fit = (budgets, scores, own = grid) =>
    settle(
      { space: graph, budgets, logits: [], channels: { grid: own, scores }, spend: true },
      ignoreProgress,
    );
  const budgetOf = (cost, share) => ({ cost, amount: share * cost.exact(deriveGraph(graph)) });
  const scores = new Random('scores').floats(count);

  test.each([
    [0.6, 1, 1],
    [0.6, 0.3, 1],
    [0.9, 0.9, 0.2],
  ])(
    'keeps %d of the time, %d of the MACs and %d of the parameters at once, and wastes little',
    async (...shares) => {
      const budgets = [times[8], macs, countedCost(graph, 'params')].map((cost, index) =>
        budgetOf(cost, shares[index]),
      );
      const { network, masks } = await fit(budgets, scores);
      const used = budgets.map(({ cost, amount }) => cost.exact(network) / amount);
      expect(Math.max(...used)).toBeLessThanOrEqual(1);
      expect(Math.max(...used)).toBeGreaterThan(0.85);
      groups.forEach(({ offset, size }, group) => {
        const dropped = range(size).filter((gate) => !masks[group].includes(gate));
        const own = (gates) => gates.map((gate) => scores[offset + gate]);
        expect(Math.min(...own(masks[group]))).toBeGreaterThan(Math.max(...own(dropped)));
        expect(grid[group]).toContain(masks[group].length);
      });
    },
  );

  test('closes a worthless residual branch, but never the only path', async () => {
    const { network } = await fit(
      [budgetOf(macs, 0.014)],
      scores.map((score, gate) => score - Number(gate >= groups[1].offset)),
    );
    expect(network.nodes.filter(({ op }) => op === 'Conv').map(({ name }) => name)).toEqual([
      'stem/Conv',
      'head/Conv',
    ]);
  });

  test('uniform takes one share of every group', async () => {
    const ranked = uniform.scores(channelGating(graph), scores, new Random(0));
    const { masks } = await fit([budgetOf(macs, 0.3)], ranked, steppedWidths(graph, 1));
    const shares = masks.map(({ length }, group) => length / groups[group].size);
    for (const share of shares) expect(Math.abs(share - mean(shares))).toBeLessThan(0.04);
  });

  test.each([0.75, 1.3])('follows a device that takes %d of the table', async (factor) => {
    const timed = {
      ...budgetOf(times[8], 0.6),
      measure: async (network) => factor * times[8].exact(network),
    };
    const share = (await timed.measure((await fit([timed], scores)).network)) / timed.amount;
    expect(share).toBeGreaterThan(0.88);
    expect(share).toBeLessThan(0.975);
  });
});

test('no layer loses all its weights, however low their scores', () => {
  const gating = weightGating(graph);
  const masks = sparseMasks(gating, Float32Array.from(range(gating.count)), 0.99);
  for (const mask of masks.values()) expect(mask.at(-1)).toBe(1);
});

test('paths that are too cheap even at their whole widths give way to dearer ones', async () => {
  const space = buildSpace('mbconv');
  const cost = countedCost(space, 'macs');
  const logits = space.decisions.map(({ options }) => options.map((option) => Number(option === 'skip')));
  const channels = { grid: steppedWidths(space, 8), scores: new Random(0).floats(channelsOf(space).count) };
  const { costs } = await settle(
    { space, budgets: [{ cost, amount: 6e6 }], logits, channels, spend: true },
    ignoreProgress,
  );
  expect(costs[0] / 6e6).toBeGreaterThan(0.95);
  expect(costs[0] / 6e6).toBeLessThanOrEqual(1);
});

test('a sparsity is met exactly, also among equal scores', () => {
  const gating = weightGating(graph);
  for (const scores of [new Random('sparse').floats(gating.count), new Float32Array(gating.count)]) {
    const kept = [...sparseMasks(gating, scores, 0.75).values()].map((mask) => sum([...mask]));
    expect(sum(kept)).toBe(gating.count / 4);
  }
});
