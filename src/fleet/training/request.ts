/** What a call asks for, given the job that its folder may be waiting for. */
import { isDeepStrictEqual } from 'node:util';
import { checkNoModule, layered, only, type Config } from '../../options/config.js';
import { parseOptions } from '../../options/options.js';
import { fleetOptions } from '../../options/sites.js';
import { InputError } from '../../support/errors.js';
import { placeOptions } from './options.js';
import { readPending, recordIn, type Pending } from './pending.js';
import {
  anyRun,
  COMMAND_OPTIONS,
  placesOf,
  savedPlaces,
  SETTINGS,
  withoutQueries,
  type Command,
} from './settings.js';

export interface Request {
  /** What the user named, now or when the job was first sent. */
  asked: Config;
  /** The folder's job, if it is of this command. */
  earlier?: Pending;
  /** Whether the call is for that very job. */
  isSame: boolean;
  /** Whether the folder waits for another. */
  isOther: boolean;
}

export const searchOptions = COMMAND_OPTIONS.search.extend(placeOptions);
export const pruneOptions = COMMAND_OPTIONS.prune.extend(placeOptions);

/** Typed as that of `search`, which has all the options that matter to a job. */
export function schemaFor(command: Command): typeof searchOptions {
  return { search: searchOptions, prune: pruneOptions }[command] as typeof searchOptions;
}

export function requestOf(command: Command, given: Config): Request {
  const parsed = parseOptions(schemaFor(command).partial(), given);
  // The same job may be asked of the queue under another URL, or with more patience.
  const names = [...SETTINGS, ...placesOf(anyRun), 'fingerprint'].filter(
    (name) => given[name] !== undefined && !(name in fleetOptions),
  );
  const named = savedPlaces(only(withoutQueries(parsed), names));
  const { out, resume, force } = parsed;
  const found = out && !(resume && force) ? readPending(out) : undefined;
  const earlier = found?.command === command ? found : undefined;
  const asked = earlier && resume ? layered(earlier.options, named) : named;
  const isSame = isDeepStrictEqual(asked, earlier?.options) && (resume || !earlier?.resumes);
  return { asked, earlier, isSame, isOther: found !== undefined && !isSame };
}

/** The options of a call that goes on from the folder's job. Leave to replace a run holds for that job alone. */
export function onTopOfJob({ earlier, isSame }: Request, given: Config): Config {
  if (!earlier || !(isSame || given.resume)) return given;
  const { options, queue, resumes, checkpoint } = earlier;
  const out = given.out as string;
  checkNoModule(`The job in ${out}`, options, given);
  if (!isSame && !resumes && checkpoint)
    throw new InputError(
      `${out} holds a run, and waits for a job that was to replace it, so it is unclear which one these options are for. ` +
        `Give --resume without them to go on with the job, or delete ${recordIn(out)} to resume the earlier run.`,
    );
  return { ...layered({ ...options, queue }, given), resume: resumes, force: isSame && !resumes };
}
