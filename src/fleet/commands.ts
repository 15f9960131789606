/** The commands of the pipeline as users call them: able to use a fleet. */
import { join } from 'node:path';
import type { z } from 'zod';
import type { Config } from '../pipeline/config.js';
import type { RunResult } from '../pipeline/deliver.js';
import { oneOf, parseOptions, type Hooks } from '../pipeline/options.js';
import { pruneOptions as pruning } from '../pipeline/prune.js';
import { FILES } from '../pipeline/run-folder.js';
import { searchOptions as searching } from '../pipeline/search-options.js';
import { readJson } from '../support/formats.js';
import { attempt } from '../support/lock.js';
import { pruneHere, searchHere } from './here.js';
import { trainingOptions } from './training/options.js';
import { readPending } from './training/pending.js';
import type { Command } from './training/settings.js';
import { runOnWorkers } from './training/submit.js';
import { checkFingerprints } from './training/submitted-data.js';

export { measure, measureOptions, profileDevice, profileDeviceOptions } from './measuring.js';

const placeOptions = {
  trainOn: oneOf(['here', 'workers'])
    .optional()
    .describe('Where to train [default: workers with --queue and no --device, else here]'),
  ...trainingOptions,
};

export const searchOptions = searching.extend(placeOptions);
export const pruneOptions = pruning.extend(placeOptions);

export type SearchOptions = z.input<typeof searchOptions>;
/** `model` and `data` can be left out only when a run is resumed. */
export type PruneOptions = Partial<z.input<typeof pruneOptions>>;

function isForWorkers({ trainOn, queue, device, resume, out }: SearchOptions): boolean {
  if (trainOn) return trainOn === 'workers';
  if (!resume || !out) return queue !== undefined && !device;
  if (readPending(out)) return true;
  // A resumed run may name its queue again for the password alone.
  const saved = attempt(() => readJson(join(out, FILES.config), 'config file')) as Config | null | undefined;
  return queue !== undefined && !device && !saved?.device;
}

async function run(command: Command, given: object, hooks: Hooks): Promise<RunResult> {
  const schema = command === 'search' ? searchOptions : pruneOptions;
  const named = parseOptions(schema.partial(), given) as SearchOptions;
  if (isForWorkers(named)) return runOnWorkers(command, given, hooks);
  await checkFingerprints(given, hooks.onProgress);
  const own = Object.fromEntries(Object.entries(given).filter(([name]) => !(name in placeOptions)));
  return command === 'search' ? searchHere(own, hooks) : pruneHere(own, hooks);
}

export function search(given: SearchOptions = {}, hooks: Hooks = {}): Promise<RunResult> {
  return run('search', given, hooks);
}

export function prune(given: PruneOptions, hooks: Hooks = {}): Promise<RunResult> {
  return run('prune', given, hooks);
}
