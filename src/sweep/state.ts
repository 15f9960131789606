/** What a sweep remembers between two calls, beside its runs and tables. */
import { z } from 'zod';
import { profileSchema } from '../runtime/profile.js';
import { readJson, unstamp, type Format } from '../support/formats.js';
import { TARGET_NAME } from './axes.js';

const timesSchema = z.strictObject({
  /** The digest of the models that were timed together. */
  models: z.string(),
  /** By run. */
  latencyMs: z.record(z.string(), z.number()),
  /** Of the model that was pruned, where a budget is a share of its time. */
  originalMs: z.number().optional(),
  softwareAdapter: z.boolean(),
  warnings: z.array(z.string()),
});

const targetSchema = z.strictObject({
  /** It names a folder. */
  name: z.string().regex(TARGET_NAME),
  profile: profileSchema,
  device: z.string().optional(),
  hasGivenTable: z.boolean(),
  /** The needs that its table has been profiled for, to the end. */
  profiled: z.array(z.strictObject({ space: z.string().optional(), widths: z.boolean() })),
  times: timesSchema.optional(),
});

const schema = z.strictObject({
  /** The shared options that shape a run. A file stands there by its digest. */
  options: z.record(z.string(), z.unknown()),
  /** Of the data. */
  fingerprint: z.string(),
  /** Its name, without a URL's query. */
  data: z.string().optional(),
  /** What it showed, where a space is profiled. */
  problem: z
    .object({
      input: z.array(z.int().positive()).readonly(),
      classes: z.int().nonnegative(),
      dense: z.boolean().optional(),
      regression: z.boolean().optional(),
    })
    .optional(),
  targets: z.array(targetSchema),
  /** By run: why its last attempt failed. */
  failures: z.record(z.string(), z.string()),
});

export type State = z.infer<typeof schema>;
export type DataState = Pick<State, 'fingerprint' | 'data' | 'problem'>;
export type TargetState = z.infer<typeof targetSchema>;
export type Times = z.infer<typeof timesSchema>;

export const STATE_FORMAT: Format<State> = {
  what: "sweep's state",
  name: 'trimtab-sweep-state',
  version: 2,
  oldest: 1,
  schema,
};

export function readState(path: string): State {
  const document = readJson(path, STATE_FORMAT.what) as { version: number };
  const state = unstamp(STATE_FORMAT, document, path);
  if (document.version > 1) return state;
  // In version 1, `mbconv` was the name of the space that is now `mobilenet`, and that was the default.
  const named = [...state.targets.flatMap(({ profiled }) => profiled), state.options];
  if (state.options.model === undefined) state.options.space ??= 'mbconv';
  for (const each of named.filter(({ space }) => space === 'mbconv')) each.space = 'mobilenet';
  return state;
}
