/** What `out` remembers of a job from its sending until its files are in place, so that a killed command can go on. */
import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { FILES } from '../../run/run-folder.js';
import { sha256Of } from '../../support/digest.js';
import { readBytes } from '../../support/files.js';
import { readJson, stamp, unstamp, type Format } from '../../support/formats.js';
import { writeAtomic, writeJson } from '../../support/write.js';
import { fingerprint } from './options.js';
import { packed, unpacked, type RunFiles } from './run-files.js';
import { COMMANDS } from './settings.js';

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
