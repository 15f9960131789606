/** The commands as users call them: able to use a fleet. */
import { join } from 'node:path';
import type { z } from 'zod';
import { prune as pruneLocally } from '../commands/prune.js';
import { search as searchLocally } from '../commands/search.js';
import type { Config } from '../options/config.js';
import { parseOptions, type Hooks } from '../options/options.js';
import type { RunResult } from '../report/result.js';
import { FILES } from '../run/run-folder.js';
import { ifPossible, InputError } from '../support/errors.js';
import { readJson } from '../support/formats.js';
import { inFleet } from './session.js';
import { placeOptions } from './training/options.js';
import {
  onTopOfJob,
  pruneOptions,
  readPending,
  removePending,
  requestOf,
  schemaFor,
  searchOptions,
} from './training/pending.js';
import type { Command } from './training/settings.js';
import { runOnWorkers } from './training/submit.js';
import { checkFingerprints } from './training/submitted-data.js';

/** These train in this process, whichever devices they measure on. */
export const searchHere = inFleet(searchLocally, { trains: true });
export const pruneHere = inFleet(pruneLocally, { trains: true });

export { measure, profileDevice } from './measuring.js';
export { pruneOptions, searchOptions };

export type SearchOptions = z.input<typeof searchOptions>;
/** `model` and `data` can be left out only when a run is resumed. */
export type PruneOptions = Partial<z.input<typeof pruneOptions>>;

function isForWorkers({ trainOn, queue, device, resume, out }: SearchOptions): boolean {
  if (trainOn) return trainOn === 'workers';
  if (!resume || !out) return queue !== undefined && !device;
  if (readPending(out)) return true;
  const saved = ifPossible(() => readJson(join(out, FILES.config), 'config file')) as
    Config | null | undefined;
  // A run that was trained here may name its queue again for the password alone.
  return saved?.['train-on'] === 'workers' || (queue !== undefined && !device && !saved?.queue);
}

async function run(command: Command, given: Config, hooks: Hooks): Promise<RunResult> {
  const named = parseOptions(schemaFor(command).partial(), given);
  if (isForWorkers(named)) {
    if (given.metric ?? given.boxes)
      throw new InputError(
        'A training worker takes neither --metric nor --boxes. Leave them out, and give them to "trimtab compare" afterwards.',
      );
    if (given.front)
      throw new InputError(
        'A training worker makes one model for each run. Leave --front out, and list the budgets in a sweep.',
      );
    if (given.orFrom)
      throw new InputError(
        'A training worker takes one model. Leave --or-from out, or pass --train-on here.',
      );
    if (given.tokenizer)
      throw new InputError(
        'A training worker takes no tokenizer. Leave --tokenizer out, and name an .npz of token ids as --data.',
      );
    return runOnWorkers(command, given, hooks);
  }
  const { out, resume } = named;
  if (out && resume && readPending(out)?.arrived) await runOnWorkers(command, { out, resume }, hooks);
  const all = out && resume ? onTopOfJob(requestOf(command, given), given) : given;
  await checkFingerprints(all, hooks.onProgress);
  const own = Object.fromEntries(Object.entries(all).filter(([name]) => !(name in placeOptions)));
  const result = await (command === 'search' ? searchHere(own, hooks) : pruneHere(own, hooks));
  removePending(result.out);
  return result;
}

export function search(given: SearchOptions = {}, hooks: Hooks = {}): Promise<RunResult> {
  return run('search', given, hooks);
}

export function prune(given: PruneOptions, hooks: Hooks = {}): Promise<RunResult> {
  return run('prune', given, hooks);
}
