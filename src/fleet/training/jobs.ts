/** What a training worker can be asked. Both ends check a job against these schemas. */
import { z } from 'zod';
import { TASKS } from '../../data/form.js';
import { isTaskName } from '../../options/task-list.js';
import { problemOptions } from '../../options/problem.js';
import { deviceName } from '../../options/sites.js';
import { profileNames } from '../../runtime/profile.js';
import { isSpaceModule } from '../../spaces/load.js';
import { ARCHITECTURE_NAMES, SPACE_NAMES } from '../../spaces/registry.js';
import { isPlainName, isPlainPath } from '../file-names.js';
import { binary, type JobKind } from '../protocol.js';
import { backend, fingerprint, threads } from './options.js';
import { runFiles } from './run-files.js';
import { settingsSchema, type Command } from './settings.js';

const MOST_ITEMS = 64;

const file = z.strictObject({
  name: z
    .string()
    .refine(isPlainName, { error: "expected a file's name without a folder" })
    .refine((name) => !isSpaceModule(name), { error: 'a worker runs no module' }),
  /** Absent for a file that a resumed run needs no more. */
  content: binary.optional(),
  /** The external data of a model. */
  beside: z
    .array(
      z.strictObject({
        name: z.string().refine(isPlainPath, { error: "expected a path inside the model's folder" }),
        content: binary,
      }),
    )
    .optional(),
});

export type InputFile = z.output<typeof file>;

function builtInOrFile(names: string[]): z.ZodType<string | InputFile> {
  return z.union([z.enum(names), file]);
}

const inputs = z.strictObject({
  space: builtInOrFile(SPACE_NAMES).optional(),
  model: file.optional(),
  from: file.optional(),
  backbone: builtInOrFile(ARCHITECTURE_NAMES).optional(),
  table: z.array(file).max(MOST_ITEMS).optional(),
  profile: z.array(builtInOrFile(profileNames())).max(MOST_ITEMS).optional(),
});

export type Inputs = z.output<typeof inputs>;
export const INPUT_NAMES = inputs.keyof().options;

/** A path or a URL on the worker. Without one, it is the bundled sample. */
const source = z
  .string()
  .regex(/^\P{Cc}{1,4096}$/u, { error: 'expected a path or a URL' })
  .optional();

const dataSet = z.strictObject({
  source,
  fingerprint,
  task: z.strictObject({ name: z.string().refine(isTaskName), kind: z.enum(TASKS).optional() }).optional(),
});

export type DataSet = z.output<typeof dataSet>;

const common = z.strictObject({
  inputs,
  /** One, or one for each task. */
  data: z.array(dataSet).min(1).max(MOST_ITEMS),
  device: z.array(deviceName).max(MOST_ITEMS).optional(),
  backend: backend.optional(),
  threads: threads.optional(),
  /** The run that is resumed, and which of the inputs this call named again. */
  start: z.strictObject({ files: runFiles, named: z.array(inputs.keyof()) }).optional(),
});

function jobOf<C extends Command>(
  command: C,
): z.ZodObject<
  typeof common.shape & { command: z.ZodLiteral<C>; settings: ReturnType<typeof settingsSchema> },
  z.core.$strict
> {
  return common.extend({ command: z.literal(command), settings: settingsSchema(command) });
}

const runJob = z.discriminatedUnion('command', [jobOf('search'), jobOf('prune')]);
export type RunJob = z.output<typeof runJob>;

/** A run that diverged comes back as far as it got, with its message. */
const runOutput = z.strictObject({ files: runFiles, divergence: z.string().min(1).optional() });
export type RunOutput = z.output<typeof runOutput>;

export const RUN: JobKind<RunJob, RunOutput> = { name: 'run', input: runJob, output: runOutput };

const dataJob = z.strictObject({
  source,
  /** What the submitter expects, if anything. */
  fingerprint: fingerprint.optional(),
  /** With this, the data is read too, for its problem. */
  reading: z
    .strictObject({ ...problemOptions, usualTask: z.enum(TASKS).optional() })
    .omit({ data: true })
    .optional(),
});

const dataFacts = z.strictObject({
  fingerprint,
  problem: z
    .strictObject({
      input: z.array(z.int().positive()).min(2).max(3).readonly(),
      classes: z.int().nonnegative(),
      dense: z.boolean().optional(),
      regression: z.boolean().optional(),
    })
    .optional(),
});

export type DataJob = z.output<typeof dataJob>;
export type DataFacts = z.output<typeof dataFacts>;

export const DESCRIBE: JobKind<DataJob, DataFacts> = {
  name: 'describe-data',
  input: dataJob,
  output: dataFacts,
};
