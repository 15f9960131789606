/** The jobs of a device's workers. */
import { z } from 'zod';
import { deviceSchema } from '../../runtime/device.js';
import { profileSchema } from '../../runtime/profile.js';
import { InputError } from '../../support/errors.js';
import { binary, type JobKind } from '../kinds.js';
import { packedModel } from './models.js';

const MOST_MODELS = 100;
const amount = z.number().nonnegative();
const patience = amount.max(600_000);
const placedNodes = z.array(z.strictObject({ name: z.string(), op: z.string() }));
/** A model that was refused, or that crashed or hung the runtime, spoils no other of its job. */
const failure = z.strictObject({ failure: z.string(), isRefusal: z.boolean() });
/** `device` is what the work began on. */
const setting = { profile: profileSchema, device: deviceSchema };
const pace = z.strictObject({ worker: z.string(), referenceMs: amount.positive(), isQuiet: z.boolean() });

export type Failure = z.infer<typeof failure>;
export type Pace = z.infer<typeof pace>;
export type Setting = z.infer<z.ZodObject<typeof setting>>;

export function packOutcome<T>(outcome: T | Error): T | Failure {
  if (!(outcome instanceof Error)) return outcome;
  return { failure: outcome.message, isRefusal: outcome instanceof InputError };
}

export function unpackOutcome<T extends object>(outcome: T | Failure): T | Error {
  return 'failure' in outcome ? new (outcome.isRefusal ? InputError : Error)(outcome.failure) : outcome;
}

function kind<In, Out>(name: string, input: z.ZodType<In>, output: z.ZodType<Out>): JobKind<In, Out> {
  return { name, input, output };
}

export const DESCRIBE = kind('describe', z.strictObject({ profile: profileSchema }), deviceSchema);

/** Times the reference afresh, or until it is as fast as it was. */
export const PACE = kind(
  'pace',
  z.strictObject({ ...setting, until: z.strictObject({ usualMs: amount, patienceMs: patience }).optional() }),
  pace,
);

/** Times a group of trials, each relative to the reference on the same device at the same moment. */
export const READ = kind(
  'read',
  z.strictObject({
    ...setting,
    trials: z
      .array(z.strictObject({ model: packedModel, twin: packedModel.optional(), copies: amount.positive() }))
      .max(MOST_MODELS),
    effort: z.strictObject({ leastShare: amount.max(1), patienceMs: patience, allPatienceMs: patience }),
  }),
  z.strictObject({
    pace,
    readings: z.array(
      failure.or(
        z.strictObject({
          samples: z.array(z.number()),
          value: amount,
          error: amount,
          referenceMs: amount,
          cpuFallback: placedNodes,
        }),
      ),
    ),
  }),
);

/** Times whole models in the same rounds. */
export const TIME = kind(
  'time',
  z.strictObject({ ...setting, models: z.array(packedModel).max(MOST_MODELS) }),
  z.array(
    failure.or(
      z.strictObject({
        medianMs: amount,
        p90Ms: amount,
        p99Ms: amount,
        minMs: amount,
        runs: z.int(),
        cpuFallback: placedNodes,
      }),
    ),
  ),
);

/**
 * Runs a model on these inputs, or without them only loads it. A worker keeps a few loaded, so it may be named by
 * its digest alone. The answer is then null if that worker lacks it.
 */
export const RUN = kind(
  'run',
  z.strictObject({
    ...setting,
    digest: z.string().length(64),
    model: packedModel.optional(),
    inputs: z
      .array(z.strictObject({ name: z.string(), shape: z.array(z.int().nonnegative()), values: binary }))
      .optional(),
  }),
  z.strictObject({ outputs: z.array(z.tuple([z.string(), binary])), cpuFallback: placedNodes }).nullable(),
);

/** The copy aligns the bytes. */
export function floatsOf(bytes: Uint8Array): Float32Array {
  if (bytes.length % Float32Array.BYTES_PER_ELEMENT !== 0) throw new InputError('A tensor is cut short.');
  return new Float32Array(new Uint8Array(bytes).buffer);
}
