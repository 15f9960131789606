/** Every strategy that learns finds a planted optimum by learning alone: no repair step runs here. */
import { beforeAll, expect, test } from 'vitest';
import { selectBackend } from '../../src/backend/select.js';
import { pair } from '../../src/options/pairing.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { PAIRINGS, PLANTED_CHANNELS, plantedSupernet, searchPlanted } from '../helpers/planted.js';

beforeAll(() => selectBackend({ backend: 'builtin', threads: 1 }, ignoreProgress));

/** The parts of the optimum that a search did not find. */
async function missedBy(name, decisions, settings = {}) {
  const { strategy, supernet } = pair(name, plantedSupernet(), { decisions }, ignoreProgress);
  const isOffered = supernet?.decisions[0].options.includes('bent');
  const graph = isOffered ? supernet : plantedSupernet(supernet ? ['skip', 'bent'] : ['bent']);
  const { chanceOf, open } = await searchPlanted(strategy, graph, settings);
  const missed = [];
  if (supernet && chanceOf('needed', 'bent') <= 0.5) missed.push('the needed block');
  // Beside gates, an idle block can also go by losing its channels.
  if (decisions === 'choices' && chanceOf('idle', 'skip') <= 0.5) missed.push('the skip');
  if (decisions !== 'choices') {
    const least = Math.min(...PLANTED_CHANNELS.map((channel) => open[channel]));
    const most = Math.max(...open.filter((_, channel) => !PLANTED_CHANNELS.includes(channel)));
    if (least <= 0.5 || most >= 0.5) missed.push('the channels');
  }
  return missed;
}

test.each(PAIRINGS.filter(([name]) => !STRATEGIES[name].ranking))(
  '%s finds the planted optimum of %s',
  async (name, decisions) => expect(await missedBy(name, decisions)).toEqual([]),
);

test('on shuffled labels, the cost alone does not lead there', async () => {
  expect(await missedBy('gst', 'both', { isShuffled: true })).toEqual(['the needed block', 'the channels']);
});
