/** What `out` remembers of a job from its sending until its files are in place, so that a killed command can go on. */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import { checkNoModule, layered, only, type Config } from '../../options/config.js';
import { parseOptions } from '../../options/options.js';
import { fleetOptions } from '../../options/sites.js';
import { FILES } from '../../run/run-folder.js';
import { sha256Of } from '../../support/digest.js';
import { InputError } from '../../support/errors.js';
import { readBytes } from '../../support/files.js';
import { readJson, stamp, unstamp, type Format } from '../../support/formats.js';
import { writeAtomic, writeJson } from '../../support/write.js';
import { fingerprint, placeOptions } from './options.js';
import { packed, unpacked, type RunFiles } from './run-files.js';
import {
  anyRun,
  COMMAND_OPTIONS,
  COMMANDS,
  placesOf,
  savedPlaces,
  SETTINGS,
  withoutQueries,
  type Command,
} from './settings.js';

const RECORD = '.trimtab-job.json';
const ARRIVED = '.job-result';

/** A data set as the workers know it. A URL is without its query, and the bundled sample has no `source`. */
const sentData = z.strictObject({
  source: z.string().optional(),
  fingerprint,
});

export type SentData = z.output<typeof sentData>;

const recordSchema = z.strictObject({
  command: z.enum(COMMANDS),
  /** Without its password. */
  queue: z.string(),
  /** Those that the user named, as `savedPlaces` gives them. */
  options: z.record(z.string(), z.unknown()),
  data: z.array(sentData),
  /** The digest of the checkpoint that was in the folder. */
  checkpoint: z.string().optional(),
  /** The job goes on from the run in the folder, and does not replace it. */
  resumes: z.boolean(),
});

type JobRecord = z.output<typeof recordSchema>;
export type Pending = JobRecord & { arrived?: RunFiles };

const FORMAT: Format<JobRecord> = {
  what: 'record of a job',
  name: 'trimtab-job',
  version: 1,
  schema: recordSchema,
};

export function recordIn(out: string): string {
  return join(out, RECORD);
}

function checkpointIn(out: string): string | undefined {
  const path = join(out, FILES.checkpoint);
  return existsSync(path) ? sha256Of(readBytes(path, 'checkpoint')) : undefined;
}

/** Gives nothing if a local run has trained in the folder since. */
export function readPending(out: string): Pending | undefined {
  const [path, payload] = [recordIn(out), join(out, ARRIVED)];
  if (!existsSync(path)) return undefined;
  const record = unstamp(FORMAT, readJson(path, FORMAT.what), path);
  const arrived = existsSync(payload) ? unpacked(readBytes(payload, 'result'), payload) : undefined;
  const newer = arrived?.find(({ name }) => name === FILES.checkpoint);
  const expected = [undefined, record.checkpoint, newer && sha256Of(newer.content)];
  return expected.includes(checkpointIn(out)) ? { ...record, arrived } : undefined;
}

export function writePending(out: string, record: Omit<JobRecord, 'checkpoint'>): void {
  rmSync(join(out, ARRIVED), { force: true });
  writeJson(recordIn(out), stamp(FORMAT, { ...record, checkpoint: checkpointIn(out) }));
}

export function keepArrived(out: string, files: RunFiles): void {
  writeAtomic(join(out, ARRIVED), packed(files));
}

export function removePending(out: string): void {
  for (const name of [RECORD, ARRIVED]) rmSync(join(out, name), { force: true });
}

/** What a call asks for, given the job that its folder may be waiting for. */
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
