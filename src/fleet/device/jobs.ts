/** The jobs of a device's workers, and the models in them, with the files of their weights. */
import { readFileSync } from 'node:fs';
import { mkdir, mkdtemp, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { checkSize } from '../../onnx/limits.js';
import { filesNamedBy } from '../../onnx/references.js';
import { byteSize, ELEMENT_TYPES, type ElementType } from '../../onnx/types.js';
import { deviceSchema } from '../../runtime/device.js';
import type { Waited } from '../../runtime/patience.js';
import { profileSchema } from '../../runtime/profile.js';
import type { Runnable } from '../../runtime/runnable.js';
import { InputError } from '../../support/errors.js';
import { sum } from '../../support/numbers.js';
import { isPortablePath } from '../file-names.js';
import { binary, checkMessageSize, type JobKind } from '../protocol.js';

const feed = z.strictObject({
  name: z.string(),
  type: z.enum(Object.keys(ELEMENT_TYPES) as ElementType[]),
  shape: z.array(z.int().nonnegative()).readonly(),
  data: binary.or(z.array(z.string())).optional(),
});

export const packedModel = z.strictObject({
  name: z.string(),
  source: binary,
  bytes: z.number().nonnegative(),
  inputs: z.array(feed),
  files: z.array(
    z.strictObject({
      path: z.string().refine(isPortablePath, { error: "expected a path inside the model's folder" }),
      content: binary,
    }),
  ),
});

export type PackedModel = z.infer<typeof packedModel>;

export function packModel({ name, source, bytes, inputs, externalData }: Runnable): PackedModel {
  if (externalData) checkMessageSize(name, bytes);
  const files = externalData?.files.map((path) => ({
    path,
    content: readFileSync(join(externalData.folder, path)),
  }));
  return { name, source, bytes, inputs, files: files ?? [] };
}

/** Its files go into a new folder in `scratch`. A model that names any other is refused. */
export async function unpackModel({ files, ...model }: PackedModel, scratch: string): Promise<Runnable> {
  checkSize(`The inputs of ${model.name}`, sum(model.inputs.map(byteSize)), "a model's inputs");
  const paths = files.map(({ path }) => path);
  const stray = filesNamedBy(model.name, model.source).find((path) => !paths.includes(path));
  if (stray !== undefined)
    throw new InputError(`${model.name} names the file "${stray}", which did not come with it.`);
  if (files.length === 0) return model;
  const folder = await mkdtemp(join(scratch, 'trimtab-model-'));
  for (const { path, content } of files) {
    await mkdir(dirname(join(folder, path)), { recursive: true });
    await writeFile(join(folder, path), content);
  }
  return { ...model, externalData: { folder, files: paths } };
}

const MOST_MODELS = 100;
const amount = z.number().nonnegative();
const effort = z.strictObject({
  leastShare: amount.max(1),
  mostShare: amount.max(1),
  sliceShare: amount.positive().max(1),
});
const speeds = z.array(amount.positive()).min(1);
const taken = z.strictObject({ ms: amount, beside: speeds, mix: z.array(amount) });
const waited = z.strictObject({ ms: amount, attempts: z.int().nonnegative() });
const placedNodes = z.array(z.strictObject({ name: z.string(), op: z.string() }));
/** A model that was refused, or that crashed or hung the runtime, spoils no other of its job. */
const failure = z.strictObject({ failure: z.string(), isRefusal: z.boolean() });
/** `device` is what the work began on. */
export const setting = { profile: profileSchema, device: deviceSchema };
const pace = z.strictObject({
  worker: z.string(),
  quiet: speeds.readonly(),
  seen: speeds.readonly(),
  isQuiet: z.boolean(),
});

export const trials = z
  .array(z.strictObject({ model: packedModel, twin: packedModel.optional(), copies: amount.positive() }))
  .max(MOST_MODELS);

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

export function kind<In, Out>(name: string, input: z.ZodType<In>, output: z.ZodType<Out>): JobKind<In, Out> {
  return { name, input, output };
}

/**
 * A job that may wait so long for a quiet machine, and answers with what it waited. What its run has waited so far is
 * no part of it, or a run that is started again would not find the job that it left.
 */
export function patient<In, Out>({
  name,
  input,
  output,
}: JobKind<In, Out>): JobKind<{ job: In; limitMs: number }, { result: Out; waited: Waited }> {
  return kind(
    `${name}-patiently`,
    z.strictObject({ job: input, limitMs: amount }),
    z.strictObject({ result: output, waited }),
  );
}

export const DESCRIBE = kind('describe', z.strictObject({ profile: profileSchema }), deviceSchema);

/** Times the references afresh, or until the first takes no longer than `untilMs`. */
export const PACE = kind('pace', z.strictObject({ ...setting, untilMs: amount.optional() }), pace);

/** Times a group of trials, each beside the references on the same device at the same moment. */
export const READ = kind(
  'read',
  z.strictObject({
    ...setting,
    trials,
    effort,
  }),
  z.strictObject({
    pace,
    readings: z.array(
      failure.or(
        z.strictObject({
          samples: z.array(z.number()),
          taken,
          errorMs: amount,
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
        quietMs: amount,
        slowness: amount,
        taken,
        quiet: speeds.readonly(),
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
