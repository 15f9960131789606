import { beforeAll, describe, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { softmax } from '../../src/estimators/softmax.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { assign } from '../../src/graph/derive.js';
import { initialWeights } from '../../src/graph/weights.js';
import { supernetWeights } from '../../src/search/initialise.js';
import { initialSearchState } from '../../src/search/loop.js';
import { budgetPricing } from '../../src/search/pricing.js';
import { proxyless } from '../../src/search/proxyless.js';
import { buildSpace } from '../../src/spaces/registry.js';
import { argMax, range, sum } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { expectClose } from '../helpers/compare.js';
import { costOfPaths, spaceOfChoices } from '../helpers/costs.js';
import { randomBatch, trainerOf } from '../helpers/models.js';
import { searchEpoch } from '../helpers/search-epoch.js';

const SETTINGS = {
  searchEpochs: 4,
  warmup: 0.25,
  archLearningRate: 0.05,
  paths: 'two',
  batchSize: 2,
  learningRate: 0.1,
  augment: 'none',
  seed: 0,
};

async function searched(supernet, { data, costs, budgetMs }, settings = {}) {
  const pricing = budgetPricing(supernet.graph, [{ cost: costOfPaths(costs), amount: budgetMs }], []);
  const search = { strategy: { rule: proxyless }, data, pricing, settings: { ...SETTINGS, ...settings } };
  const epochs = [];
  for (const epoch of range(search.settings.searchEpochs)) {
    const state = epochs.at(-1)?.state ?? initialSearchState(search, supernet.graph);
    epochs.push(await searchEpoch(search, supernet, state, epoch, ignoreProgress));
  }
  return {
    epochs,
    start: initialSearchState(search, supernet.graph),
    ...epochs.at(-1),
    logits: proxyless.logits(epochs.at(-1).state.strategy),
  };
}

describe('on a supernet whose loss is known', () => {
  // Every decision has options of 0 to 3 ms. Time lowers the loss five times as much in the even ones.
  const graph = spaceOfChoices(8, 4);
  const costs = { fixed: 1, options: range(8).map(() => range(4)) };
  const images = (label) => ({ count: 240, shape: [1, 1, 1], read: () => ({ pixels: [0], label }) });
  const data = { train: images(0), validation: images(1) };

  function knownSupernet() {
    const [noise, calls] = [new Random('noise'), []];
    return {
      graph,
      calls,
      differentiate(batch, _, { options }) {
        calls.push(`${options ? 'gates' : 'weights'} on ${batch.labels[0]}`);
        const gradient = (decision, ms) => -ms * (decision % 2 === 0 ? 0.05 : 0.01) + 0.02 * noise.normal();
        return {
          loss: 1,
          byOption: options?.map((row, decision) => row.map((ms) => gradient(decision, ms))),
        };
      },
    };
  }

  test('the warm-up trains weights only; then weights on training images alternate with gates on validation images', async () => {
    const supernet = knownSupernet();
    const { epochs, start } = await searched(supernet, { data, costs, budgetMs: 10 });
    expect(supernet.calls).toEqual([
      ...Array(120).fill('weights on 0'),
      ...Array(360).fill(['weights on 0', 'gates on 1']).flat(),
    ]);
    expect(epochs[0].state.strategy).toEqual(start.strategy);
    expect(epochs.map(({ images }) => images)).toEqual([240, 480, 480, 480]);
  });

  test.each([
    ['two', 7],
    ['two', 14],
    ['two', 20],
    ['all', 7],
    ['all', 20],
  ])(
    'with %s paths, λ is steered to a budget of %d ms, which goes where it helps most',
    async (paths, budgetMs) => {
      const { expectedMs, logits } = await searched(knownSupernet(), { data, costs, budgetMs }, { paths });
      expect(Math.abs(expectedMs / budgetMs - 0.93)).toBeLessThan(0.05);
      const spent = (parity) =>
        sum(
          logits
            .filter((_, decision) => decision % 2 === parity)
            .flatMap((row) => softmax(row).map((p, ms) => p * ms)),
        );
      expect(spent(0) - spent(1)).toBeGreaterThan(3);
    },
  );

  test.each([
    [0, [3, 3]],
    [0.3, [3, 0]],
    [1, [0, 0]],
  ])('a fixed λ of %d buys time exactly where it is worth its price', async (lambda, expected) => {
    const { logits, state } = await searched(
      knownSupernet(),
      { data, costs, budgetMs: 10 },
      { lambda, paths: 'all' },
    );
    expect(logits.map(argMax)).toEqual(Array(4).fill(expected).flat());
    expect(state.controller.lambda).toBe(lambda);
  });
});

describe('on a real supernet', () => {
  beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

  test.each(['two', 'all'])(
    'with %s paths, the gates find the only candidate that can solve the task',
    async (paths) => {
      // The label is the XOR of two pixels, which no linear path can tell.
      const b = new GraphBuilder('xor');
      const x = b.op('Flatten', [b.input('input', [2, 1, 1])], {});
      const hidden = () => b.batchNorm(b.linear(x, 16));
      const logits = b.choice('body', {
        linear: () => b.linear(x, 2),
        deep: () => b.linear(hidden(), 2),
        bent: () => b.linear(b.relu6(hidden()), 2),
      });
      const space = b.build({ logits });
      const images = {
        count: 640,
        shape: [2, 1, 1],
        read: (i) => ({ pixels: [255 * (i & 1), 255 * ((i >> 1) & 1)], label: (i ^ (i >> 1)) & 1 }),
      };
      const plan = {
        data: { train: images, validation: images },
        costs: { fixed: 1, options: [[0, 0, 0]] },
        budgetMs: 1,
      };
      const result = await searched(trainerOf(space, initialWeights(space, 0), { weightDecay: 0 }), plan, {
        paths,
        lambda: 0,
        batchSize: 16,
      });
      expect(softmax(result.logits[0])[2]).toBeGreaterThan(0.8);
    },
  );

  test('the candidates of a choice start alike, and residual blocks start as skips', () => {
    const space = buildSpace('mobilenet', { classes: 3 });
    const weights = supernetWeights(space, 0);
    const [small, large] = ['k3e3', 'k7e6'].map((option) => weights.get(`block1/${option}/depthwise/filter`));
    const centre = range(48).flatMap((channel) =>
      range(9).map((tap) => large[49 * channel + 7 * (2 + Math.floor(tap / 3)) + 2 + (tap % 3)]),
    );
    expectClose(
      centre.map((value) => (value * small[0]) / centre[0]),
      small,
      1e-6,
    );

    const [trainer, batch] = [trainerOf(space, weights), randomBatch(space, 2, new Random(0))];
    const [skipping, full] = [6, 3].map((option) =>
      trainer.outputs(
        batch,
        assign(space, (_, options) => (options.includes('skip') ? option : 0)),
      ),
    );
    expect(full).toEqual(skipping);
  });
});
