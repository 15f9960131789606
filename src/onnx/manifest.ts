/** What a deployment needs to know of the model file beside it. */
import { z } from 'zod';
import { MASKS, TASKS } from '../data/form.js';
import { ROLES } from '../data/text/roles.js';
import { readJson, unstamp, type Format } from '../support/formats.js';
import type { Onnx } from './proto.js';
import { qualityCheckSchema } from './quality-check.js';
import { declaredDims } from './signature.js';
import { layerChoiceSchema } from './layer-choice.js';
import { PRECISIONS, SCORES } from './traits.js';
import { typeOfCode } from './types.js';

const figure = z.number().nullable();

/** The type and the shape are null where the file states none, or the value is no tensor. */
const port = z.strictObject({
  name: z.string(),
  type: z.string().nullable(),
  shape: z.array(z.union([z.int(), z.string()])).nullable(),
});
const describedPort = port.extend({ description: z.string().nullable() });

const firstVersion = z.strictObject({
  sha256: z.string(),
  bytes: z.int(),
  inputs: z.array(port),
  outputs: z.array(port),
  /** From the source's outputs, relative to the largest of each or to 1. Null if none could be compared. */
  outputDifference: figure,
});

const preprocessing = z.strictObject({
  /** The same as the fields below, in words and in order. */
  steps: z.array(z.string()),
  height: z.int(),
  width: z.int(),
  channels: z.int(),
  resize: z.strictObject({
    fit: z.literal('cover'),
    crop: z.literal('centre'),
    filter: z.literal('bilinear'),
    antialias: z.literal(true),
    /** The size that the scaled image covers, where that is more than the crop keeps. */
    covers: z.strictObject({ height: z.int(), width: z.int() }).optional(),
  }),
  colour: z.enum(['grey', 'rgb', 'bgr', 'other']),
  layout: z.enum(['NCHW', 'NHWC', 'NHW', 'NCW']),
  /** Of the pixels, before `mean` and `std`. Those have one value for each channel, in the model's order. */
  range: z.tuple([z.literal(0), z.literal(1)]),
  mean: z.array(z.number()),
  std: z.array(z.number()),
});

const measuredOn = {
  split: z.literal('test'),
  /** The name of the data's folder or file. */
  data: z.string(),
  /** This and `images` are null for a figure that is the run's own. */
  dataDigest: z.string().nullable(),
  images: z.int().nullable(),
  measuredBy: z.enum(['export', 'run']),
  runtime: z.string(),
};

const accuracy = z.strictObject({ top1: z.number(), ...measuredOn });

/** A task has some of them. `accuracy` is the share of positions with the right class. */
const scores = z.partialRecord(
  z.enum(['mse', 'mae', 'r2', 'meanIou', 'accuracy', 'psnr', 'ssim']),
  z.number(),
);

/** With the further fields of a table's device. */
const device = z.looseObject({ description: z.string(), runtime: z.string(), softwareAdapter: z.boolean() });

const verdict = z.strictObject({
  profile: z.string(),
  budgetMs: figure,
  measuredMs: figure,
  /** True without a budget. */
  met: z.boolean(),
});

/** Results of release 0.1 lack both. */
const judged = z.object({
  /**
   * The time that the verdict rests on: that of the machine's `quiet` moments, one that was `corrected` by the
   * references for want of such moments, or the table's `prediction`.
   */
  judgedBy: z.enum(['quiet', 'corrected', 'prediction']).optional(),
  /** The median as the clock gave it, on the machine as it was. */
  medianMs: z.number().optional(),
});

export type Judged = z.infer<typeof judged>;

const target = verdict.extend({
  ...judged.shape,
  provider: z.string(),
  device,
  batch: z.int().nullable(),
  p90Ms: figure,
  p99Ms: figure,
  /** For an int8 model: the time of its float32 model, in the same rounds. */
  float32Ms: z.number().optional(),
  /** The nodes that an accelerator left to the CPU. */
  cpuFallback: z.array(z.string()),
  /** By output: the largest difference from the reference, and what was allowed. */
  checks: z.array(z.strictObject({ output: z.string(), difference: z.number(), tolerance: z.number() })),
});

/** The file holds little-endian values in row-major order, or a JSON list of strings. */
const tensor = z.strictObject({
  name: z.string(),
  type: z.string(),
  shape: z.array(z.int()),
  file: z.string(),
});

const secondVersion = firstVersion.extend({
  precision: z.enum(PRECISIONS),
  opset: z.int().nullable(),
  batch: z.union([z.int(), z.literal('free')]).nullable(),
  inputs: z.array(describedPort),
  outputs: z.array(describedPort.extend({ scores: z.enum(SCORES).nullable() })),
  preprocessing: preprocessing.nullable(),
  classes: z.int().nullable(),
  classNames: z.array(z.string()).nullable(),
  accuracy: accuracy.nullable(),
  int8: z
    .strictObject({
      calibrationImages: z.int(),
      /** The nodes that still compute in float32. */
      leftFloat: z.array(z.string()),
      layers: z.array(layerChoiceSchema).optional(),
      /** On the images of `accuracy`. */
      float32Top1: figure,
      top1Lost: figure,
      /** The root mean square of the change in an output, as a share of that output's: the largest. */
      outputError: figure,
    })
    .nullable(),
  targets: z.array(target),
  limits: z.array(
    z.strictObject({
      unit: z.enum(['macs', 'params']),
      budget: z.number(),
      value: z.number(),
      met: z.boolean(),
    }),
  ),
  /** The verdicts of the run that made this very model, also for devices that are elsewhere. */
  runTargets: z.array(verdict.extend({ predictedMs: figure, device: device.nullable() })),
  sample: z.strictObject({
    /** Null for generated inputs. */
    image: z.strictObject({ file: z.string(), label: z.int().nullable() }).nullable(),
    inputs: z.array(tensor),
    outputs: z.array(tensor.extend({ tolerance: z.number() })),
  }),
  /** Of the run. */
  seed: z.int().nullable(),
  versions: z.strictObject({
    trimtab: z.string(),
    onnxruntime: z.string(),
    onnxIr: z.int(),
    node: z.string(),
  }),
  /** The SHA-256 of each other file of the bundle, by its name. */
  contents: z.record(z.string(), z.string()),
});

const thirdVersion = secondVersion.extend({
  task: z.enum(TASKS).nullable(),
  /** What inpainting hid of each image. */
  mask: z.enum(MASKS).nullable(),
  /** In place of `accuracy`, for every task but classification. `float32` is of an int8 model's source. */
  quality: z.strictObject({ scores, float32: scores.nullable(), ...measuredOn }).nullable(),
});

const text = z.strictObject({
  /** The name of its file in the bundle. */
  tokenizer: z.string(),
  /** What each input takes, by its name. */
  inputs: z.record(z.string(), z.enum(ROLES)),
  /** The tokens of the sample, at which the model was timed. Unless it `isFixed`, any number up to `mostLength` will do. */
  length: z.int(),
  isFixed: z.boolean(),
  mostLength: z.int(),
  padId: z.int(),
  padding: z.enum(['left', 'right']),
  truncation: z.enum(['left', 'right']),
  /** What the inputs of the sample were made from, where the data was text. */
  sample: z.strictObject({ text: z.string(), pair: z.string().optional() }).optional(),
});

/** Bundles of the first release lack these fields. `text` is present where the bundle has a tokenizer that feeds the model. */
const manifestSchema = thirdVersion.extend({
  qualityCheck: qualityCheckSchema.nullable(),
  text: text.optional(),
});

export type Manifest = z.infer<typeof manifestSchema>;

/** Each version adds fields to the one before. */
export type StoredManifest =
  Manifest | z.infer<typeof thirdVersion> | z.infer<typeof secondVersion> | z.infer<typeof firstVersion>;

export const MANIFEST: Format<StoredManifest> = {
  what: 'manifest',
  name: 'trimtab-manifest',
  version: 3,
  oldest: 1,
  schema: z.union([manifestSchema, thirdVersion, secondVersion, firstVersion]),
};

export function readManifest(path: string): StoredManifest {
  return unstamp(MANIFEST, readJson(path, MANIFEST.what), path);
}

export function portOf(info: Onnx.IValueInfoProto): z.infer<typeof port> {
  const type = typeOfCode(info.type?.tensorType?.elemType);
  return { name: info.name!, type: type ?? null, shape: declaredDims(info) ?? null };
}
