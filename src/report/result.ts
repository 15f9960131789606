/** What `search`, `prune` and `train` return, and keep as `result.json`. */
import { z } from 'zod';
import type { Input } from '../data/dataset.js';
import type { MaskName, TaskName } from '../data/form.js';
import type { Measure } from '../graph/extents.js';
import type { LayerChoice } from '../onnx/layer-choice.js';
import type { RangeMethod } from '../onnx/quantise-ranges.js';
import type { QualityCheck } from '../quality/grade.js';
import type { Answered } from '../quality/meter.js';
import type { TargetResult } from '../quality/verdict.js';
import type { Unit } from '../search/budget.js';
import type { Epoch } from '../train/epochs.js';
import type { Metrics, OutputError } from '../train/evaluate.js';
import type { Scores } from '../train/scores.js';
import type { Preprocessing, Standard } from '../train/task.js';

export interface Size {
  params: number;
  macs: number;
}

/** The fields from `task` on are absent for images that have one class each. */
export interface DataFacts {
  /** Channels, height and width, or for a signal channels and length. */
  shape: number[];
  classes: number;
  classNames?: string[];
  preprocessing?: Preprocessing;
  task?: TaskName;
  /** The channels of the output: classes, or values. */
  outputs?: number;
  /** The model takes pixels in 0..1, or the values as they were saved. */
  inputs?: 'pixels' | 'values';
  /** Where the data has an array for each input of the model. `shape` and `inputs` are then of the first. */
  arrays?: Input[];
  mask?: MaskName;
  /** The units of the weights in the checkpoint. `model.onnx` has the user's own. */
  standard?: Standard;
}

export interface RunResult extends Size, Findings {
  targets: TargetResult[];
  /** The budgets that are counts. */
  limits: { unit: 'macs' | 'params'; budget: number; value: number; met: boolean }[];
  /**
   * For a pruning, `outputErrors` compares each output with the original's, on the test images. `baseline` has the
   * test scores of the masked input, the mean of the training targets, or their commonest class.
   */
  metrics: Metrics & { outputErrors?: OutputError[]; baseline?: Scores };
  /** Absent in results of earlier releases, and where the test targets never vary. */
  qualityCheck?: QualityCheck;
  /** A few test examples with the answers of both models, where there are two. `image` is a data URL. */
  answers?: (Answered & { image?: string; text?: string })[];
  /** Present where `model.onnx` is quantised. `metrics` are then those of that model in ONNX Runtime. */
  int8?: Int8Result;
  /** The same for `--precision float16`. */
  float16?: Float16Result;
  /** The model that was pruned; or with `--from`, the whole model under a head that was fitted to the data. */
  original?: Size & Metrics;
  /** In all weight and architecture steps, of the search too. */
  imagesSeen: number;
  seed: number;
  /** The images that it learned from, and how they became its input. It has 0 classes where no label was used. Results of early releases lack this. */
  data?: DataFacts;
  /** For a run on a training worker: each data set as the worker names it. */
  dataSets?: { source?: string; fingerprint: string }[];
  /** The option taken at each decision of the space. */
  choices: Record<string, string>;
  /** The channels of each group, where some were cut. */
  widths?: Record<string, { kept: number; of: number }>;
  /** The share of the filters' and matrices' values that are masked, where some are. */
  sparsity?: number;
  backend: string;
  /** The largest difference between the outputs of ONNX Runtime and of training, relative to the largest value. */
  outputDifference: number;
  history: Epoch[];
  /** The run's folder, and the files in it by their role. */
  out: string;
  files: Record<string, string>;
}

/** What a lower precision did to the model of a run. */
export interface LoweredResult {
  /** Of `model-float32.onnx`, on the same images as `metrics.testAccuracy`. Null without labels. */
  floatTestAccuracy: number | null;
  /** That less the delivered model's, as a fraction of 1. It can be negative. */
  accuracyLost: number | null;
  /** The root mean square of the change in an output on the test images, as a share of that output's: the largest. */
  outputError: number;
  /** The first target, on which both models were timed in the same rounds. The times are null if they were not. */
  profile: string;
  floatMs: number | null;
  /** The op and the name of each node that computes in float32. */
  leftFloat: string[];
  /** Tie `model.onnx` to the weights and the options that it was made from. Release 0.1 lacks them. */
  digests?: Record<'model' | 'weights' | 'options', string>;
  /** The test scores of `model-float32.onnx`, where the task has targets. */
  floatTest?: Scores;
  /** The check of `model-float32.onnx`. */
  floatQualityCheck?: QualityCheck;
}

export interface Int8Result extends LoweredResult {
  int8Ms: number | null;
  calibrationImages: number;
  /** The number of nodes that run in int8. It is 0 where float32 is the faster, or nothing else keeps the quality. */
  quantised: number;
  /** The precision of each layer. Release 0.1 had every one in static int8, and lacks this. */
  layers?: LayerChoice[];
  /** How the ranges of activations were found. */
  method: RangeMethod;
}

export interface Float16Result extends LoweredResult {
  float16Ms: number | null;
  /** The number of nodes that compute in float16. */
  converted: number;
}

/** What a method adds to the result of its run. */
export interface Findings {
  /** The sizes that DNArch learned, beside those of its base network. */
  dnarch?: SizeFindings;
  /** Of an interleaved search. The other fields then sum the tasks up, and the run has no model of its own. */
  tasks?: TaskResult[];
  /** The operations that xd learned. */
  xd?: XdFindings;
  /** Present in a pruning that began with a refit. */
  refit?: RefitFindings;
  /** Present in a search inside a trained model. */
  from?: FromFindings;
}

/** A member that a search judged before any training, by a linear head on examples that each fit left out. */
export const triedMemberSchema = z.strictObject({
  /** The whole model at a resolution, the same up to an earlier exit, or one that was cut to the budget and refitted. */
  kind: z.enum(['whole', 'exit', 'refitted']),
  size: z.array(z.number()).optional(),
  exit: z.string(),
  macs: z.number(),
  /** By the table of the first target. */
  ms: z.number().optional(),
  /** The cross-entropy, or the mean square error of standardised values. */
  loss: z.number(),
  accuracy: z.number().optional(),
});
export type TriedMember = z.infer<typeof triedMemberSchema>;

/** `out` is its own run folder. */
export interface FrontModel
  extends
    Pick<RunResult, 'out' | 'targets' | 'metrics' | 'qualityCheck' | 'params' | 'macs'>,
    Pick<FromFindings, 'size' | 'exit'> {
  budget: string[];
  /** Whether it keeps every budget. */
  met: boolean;
}

export interface FromFindings {
  model: string;
  /** The height and width of the result's input, where those are not the model's own. */
  size?: number[];
  /** The value of the model that the new head reads, and all at which one could attach. */
  exit: string;
  exits: string[];
  /** Those of the original's layers that have weights, apart from its head. */
  layers: { name: string; output: string; params: number; macs: number }[];
  tried: TriedMember[];
  /** With `--front`: the run's own model, and then the others. */
  front?: FrontModel[];
}

/** One refitted model, with its quality on held-out examples. Losses are in points. */
export const curvePointSchema = z.strictObject({
  /** Its time on the first target, and that as a share of the original's. It is the table's where it is not measured. */
  ms: z.number(),
  share: z.number(),
  isMeasured: z.boolean(),
  macs: z.number(),
  size: z.array(z.number()).optional(),
  metric: z.string(),
  before: z.number(),
  after: z.number(),
  examples: z.number(),
  lost: z.number(),
  /** The 95% interval of the loss, where the metric has one. */
  lowLost: z.number().optional(),
  highLost: z.number().optional(),
  met: z.boolean(),
  isTaken: z.literal(true).optional(),
});
export type CurvePoint = z.infer<typeof curvePointSchema>;

export interface RefitFindings {
  /** The height and width to which the model shrinks its images inside, if it does. */
  size?: number[];
  /** With `--max-loss` and no budget: the models that were tried, from the fastest. */
  curve?: CurvePoint[];
}

export interface BlockSizes {
  /** One for each spatial axis. */
  kernel: number[];
  resolution: number[];
  /** The channels that it reads, mixes them into, and writes. */
  widths: number[];
}

export interface NetworkSizes {
  /** The channels that pass from block to block. */
  trunk: number;
  blocks: BlockSizes[];
}

export interface SizeFindings extends NetworkSizes {
  learned: Measure[];
  base: NetworkSizes;
  /** For each budget. Times are the table's, as the search saw them; `unrepaired` is where the gradients alone led. */
  costs: { unit: Unit; profile?: string; budget: number; base: number; unrepaired: number; value: number }[];
}

/** What `--strategy xd` found. Each target's `originalMs` is the backbone, timed in the same rounds as the result. */
export interface XdFindings {
  backbone: { name: string; params: number; macs: number };
  /** Of K, L and M. */
  depth: number[];
  layers: {
    name: string;
    /** Of its K-matrices, for each axis. */
    size: number[];
    /** The Euclidean distance of its parameters from the convolution's, relative to the size of those. */
    moved: number;
  }[];
  /** The chosen layers for which the budgets had no room. */
  left: string[];
}

/** One task's model. `out` is its own run folder. */
export interface TaskResult extends Pick<
  RunResult,
  'out' | 'metrics' | 'qualityCheck' | 'targets' | 'limits' | 'params' | 'macs' | 'data'
> {
  name: string;
  /** Whether it keeps every budget. */
  met: boolean;
}
