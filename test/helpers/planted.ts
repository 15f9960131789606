/** A supernet with real weights whose best architecture is known, and a search of it without the repair step. */
import { sigmoid } from '../../src/estimators/relaxed-gates.js';
import { softmax } from '../../src/estimators/softmax.js';
import { GraphBuilder } from '../../src/graph/builder.js';
import { channelsOf } from '../../src/graph/channels.js';
import { initialWeights } from '../../src/graph/weights.js';
import { countedCost } from '../../src/search/cost.js';
import { channelGating } from '../../src/search/gating.js';
import { beliefsOf, initialSearchState } from '../../src/search/loop.js';
import { budgetPricing } from '../../src/search/pricing.js';
import { STRATEGIES, STRATEGY_NAMES } from '../../src/search/registry.js';
import { steppedWidths } from '../../src/search/widths.js';
import { range } from '../../src/support/numbers.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { Random } from '../../src/support/random.js';
import { trainerOf } from './models.js';
import { searchEpoch } from './search-epoch.js';

/** Every strategy, with each kind of decision that it offers. */
export const PAIRINGS = STRATEGY_NAMES.flatMap((name) =>
  STRATEGIES[name].decides.map((kind) => [name, kind]),
);

const FEATURES = 6;
/** Blank pixels, which make a channel dear to compute. */
const READ = 200;
export const PLANTED_CHANNELS = [1, 4];

/** A label has three bits: the XOR of the last two pixels, and the pixels of the planted channels. */
function imagesOf(split, isShuffled) {
  const random = new Random('planted', split);
  const rows = range(512).map(() => {
    const bits = range(READ + 2).map((at) => (at < FEATURES || at >= READ ? random.below(2) : 0));
    const label = (bits.at(-1) ^ bits.at(-2)) + 2 * bits[PLANTED_CHANNELS[0]] + 4 * bits[PLANTED_CHANNELS[1]];
    return { pixels: bits.map((bit) => 255 * bit), label: isShuffled ? random.below(8) : label };
  });
  return { count: rows.length, shape: [1, 1, READ + 2], read: (index) => rows[index] };
}

/**
 * Each channel of `features` copies one pixel. In the choice `needed`, only `bent` can tell an XOR, and it is neither
 * the first, the last, the largest nor the cheapest. The block of `idle` is linear, and only costs.
 */
export function plantedSupernet(offered = ['wide', 'bent', 'narrow', 'skip']) {
  const b = new GraphBuilder('planted');
  const pixels = b.op('Flatten', [b.input('input', [1, 1, READ + 2])], {});
  const slice = (from, to) => b.op('Slice', [pixels], { axis: 1, start: from, end: to, step: 1 });
  const pair = slice(READ, READ + 2);
  const features = b.scope('features', () => b.batchNorm(b.linear(slice(0, READ), FEATURES)));
  const block = (y, width, bend) => () => {
    const hidden = b.batchNorm(b.linear(pair, width));
    return b.op('Add', [b.linear(bend ? b.relu6(hidden) : hidden, 8), y], {});
  };
  const x = b.linear(features, 8);
  const all = { wide: block(x, 10), bent: block(x, 8, true), narrow: block(x, 2), skip: () => x };
  if (offered.length === 1) return b.build({ logits: all[offered[0]]() });
  const y = b.choice('needed', Object.fromEntries(offered.map((name) => [name, all[name]])));
  return b.build({ logits: b.choice('idle', { block: block(y, 8), skip: () => y }) });
}

/** The copies are so large that training hardly turns them, and the largest are those that do not matter. */
function plantedWeights(graph, seed) {
  const diagonal = Float32Array.from(range(FEATURES * READ), (at) =>
    at % (READ + 1) ? 0 : PLANTED_CHANNELS.includes(at % READ) ? 20 : 40,
  );
  return initialWeights(graph, seed).set('features/matrix', diagonal);
}

/** Runs the search loop alone. `watch` gets the trainer first. */
export async function searchPlanted(
  strategy,
  graph,
  { isShuffled = false, watch = undefined, ...given } = {},
) {
  const settings = {
    searchEpochs: 16,
    warmup: 0.45,
    archLearningRate: 0.05,
    lambda: strategy.gates ? undefined : 0.4,
    batchSize: 16,
    learningRate: 0.05,
    augment: 'none',
    seed: 0,
    ...given,
  };
  const search = {
    strategy,
    data: { train: imagesOf('train', isShuffled), validation: imagesOf('validation', isShuffled) },
    gating: channelGating(graph),
    pricing: budgetPricing(
      graph,
      [{ cost: countedCost(graph, 'macs'), amount: 520 }],
      steppedWidths(graph, 1),
    ),
    settings,
  };
  const trainer = trainerOf(graph, plantedWeights(graph, settings.seed), { weightDecay: 0 });
  watch?.(trainer);
  let state = initialSearchState(search, graph);
  for (const epoch of range(settings.searchEpochs))
    ({ state } = await searchEpoch(search, trainer, state, epoch, ignoreProgress));
  trainer.dispose();
  const { choices, gates } = beliefsOf(strategy, state);
  const { offset } = channelsOf(graph).groups.find(({ name }) => name.startsWith('features'));
  return {
    state,
    chanceOf(decision, option) {
      const index = graph.decisions.findIndex(({ name }) => name === decision);
      return softmax(choices[index])[graph.decisions[index].options.indexOf(option)];
    },
    open: gates && range(FEATURES).map((channel) => sigmoid(gates[offset + channel])),
  };
}
