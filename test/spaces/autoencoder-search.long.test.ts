/** The strategies on the autoencoder, whose decisions are shared by two layers and leave whole levels out. */
import { expect, test } from 'vitest';
import { search } from '../../src/index.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { hastyProfile, scratch, stripesFolder } from '../helpers/files.js';

const data = stripesFolder({ side: 9, train: 20, test: 4 });

/** One for each way of running the supernet. */
const KINDS = ['proxyless+figs', 'proxyless-reinforce', 'pdas', 'gumbel', 'arm', 'sparsemixer', 'uniform'];

test.each(KINDS)('%s exports a member near the budget', async (strategy) => {
  const { decides } = STRATEGIES[strategy];
  const { limits, outputDifference } = await search({
    space: 'autoencoder',
    data,
    strategy,
    decisions: decides.includes('both') ? 'both' : decides.at(-1),
    budget: '20%macs',
    searchEpochs: 1,
    epochs: 0,
    batchSize: 4,
    threads: 1,
    profile: hastyProfile(),
    verify: false,
    out: scratch('run'),
  });
  expect(limits[0].value).toBeLessThanOrEqual(limits[0].budget);
  // The steps are coarse for arm, which has only 5x5 kernels.
  expect(limits[0].value).toBeGreaterThan((strategy === 'arm' ? 0.6 : 0.8) * limits[0].budget);
  expect(outputDifference).toBeLessThan(1e-4);
});
