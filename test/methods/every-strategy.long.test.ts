/** What every strategy of the registry promises through `search`, for each kind of decision that it offers. */
import * as tf from '@tensorflow/tfjs';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { readArchitecture } from '../../src/graph/architecture.js';
import { search } from '../../src/index.js';
import { readCheckpoint } from '../../src/run/checkpoint.js';
import { hasSearch } from '../../src/search/strategy.js';
import { STRATEGIES } from '../../src/search/registry.js';
import { scratch } from '../helpers/files.js';
import { PAIRINGS } from '../helpers/planted.js';
import { trueMs } from '../helpers/simulated-device.js';
import { abortAfterSteps, searchSmall, SMALL } from '../helpers/small-space.js';

// The table is of a simulated device, which no runtime has to be started to tell.
vi.mock('../../src/quality/reach.js', async (actual) => ({
  ...(await actual()),
  isAtHand: async () => false,
}));

function essence({ files, history, choices, widths, imagesSeen }) {
  return { model: readFileSync(files.model, 'base64'), history, choices, widths, imagesSeen };
}

test.each(PAIRINGS)(
  '%s on %s meets the budget, repeats itself under a seed even if it is stopped, and leaks no tensors',
  async (strategy, decisions) => {
    const searches = hasSearch(STRATEGIES[strategy], false);
    const options = { ...SMALL, strategy, decisions, seed: 3, epochs: searches ? 0 : 2 };
    const tensors = tf.memory().numTensors;
    const whole = await searchSmall(options);
    const [{ budgetMs, met }] = whole.targets;
    expect(met).toBe(true);
    expect(trueMs(readArchitecture(whole.files.architecture).graph)).toBeLessThanOrEqual(budgetMs);
    expect(whole.widths !== undefined).toBe(decisions !== 'choices');

    // After the warm-up, but within the epoch that it ends in.
    const out = scratch('run');
    await expect(search({ ...options, out }, abortAfterSteps(3))).rejects.toThrow('enough');
    const { history, position } = readCheckpoint(join(out, 'checkpoint.safetensors')).state;
    expect([history.length, position.steps]).toEqual([0, 3]);
    expect(essence(await search({ out, resume: true }))).toEqual(essence(whole));
    expect(tf.memory().numTensors).toBe(tensors);
  },
);

test.each(['proxyless', 'pdas'])(
  '%s judges only at every third step if asked, and resumes between two',
  async (strategy) => {
    const options = { ...SMALL, strategy, archEvery: 3, epochs: 0 };
    const [whole, out] = [await searchSmall(options), scratch('run')];
    // Of 8 steps, 6 come after the warm-up.
    const judged = ({ imagesSeen }) => imagesSeen - 8 * SMALL.batchSize;
    expect(judged(await searchSmall({ ...options, archEvery: 1 })) / judged(whole)).toBe(6 / 2);
    await expect(search({ ...options, out }, abortAfterSteps(5))).rejects.toThrow('enough');
    expect(essence(await search({ out, resume: true }))).toEqual(essence(whole));
  },
);
