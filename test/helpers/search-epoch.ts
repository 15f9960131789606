import { searchSteps } from '../../src/search/loop.js';
import { ignoreProgress } from '../../src/support/progress.js';
import { runEpoch } from '../../src/train/epochs.js';

/** One epoch of a search, without a run around it. `start` is left as it is. */
export async function searchEpoch(search, supernet, start, epoch: number, onProgress = ignoreProgress) {
  const state = structuredClone(start);
  const { step, schedule, record } = searchSteps(search, supernet, state, epoch);
  const whole = { phase: 'search', epochs: search.settings.searchEpochs, ...schedule };
  const result = await runEpoch(whole, epoch, step, onProgress);
  return { state, ...result, ...record(result.curve) };
}
