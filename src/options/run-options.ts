/** The options that `search`, `prune` and `train` share. */
import { z } from 'zod';
import { BACKEND_NAMES } from '../backend/names.js';
import { AUGMENTATIONS } from '../data/batches.js';
import { parseBudget } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import { OPTIMIZER_DEFAULTS, OPTIMIZERS, SGS_DEFAULTS } from '../train/settings.js';
import {
  dataPath,
  FIXED,
  FIXED_AFTER_SEARCH,
  FIXED_WHEN_FINISHED,
  flag,
  fraction,
  listOf,
  maxWait,
  notNegative,
  OF_THE_MACHINE,
  oneOf,
  path,
  positive,
  deliveredPrecision,
  profile,
  real,
  seed,
  tablePath,
  text,
  whole,
} from './options.js';
import { precisionOptions } from './precision-options.js';
import { problemOptions } from './problem.js';
import { qualityOptions } from './quality-options.js';
import { deviceName, fleetOptions } from './sites.js';

const BUDGET = 'a positive time, share or count, such as 0.8ms, 60%, 3Mmacs or 50kparams';
const { sgd, adam, muon } = OPTIMIZER_DEFAULTS;

export const DEFAULT_BATCH_SIZE = 64;
export const budget = listOf(text(BUDGET).refine(parseBudget, { error: BUDGET }), BUDGET).meta(FIXED);

export const runOptions = z.strictObject({
  ...problemOptions,
  data: dataPath
    .optional()
    .describe(
      'Images: a folder, or IDX, CIFAR, NumPy or CSV files [default: the bundled Fashion-MNIST sample]',
    ),
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe(
      "Target: a name that doctor lists, or a profile file; repeatable [default: the table's, or cpu]",
    ),
  precision: deliveredPrecision,
  ...precisionOptions,
  table: listOf(tablePath, 'a path').optional().describe('Latency table from profile-device; repeatable'),
  maxWait,
  out: path.optional().describe('Folder of the run [default: a new one in runs/]').meta({ stays: 'call' }),
  seed,
  epochs: whole(0).default(10).describe('Epochs of the final training'),
  batchSize: whole(2)
    .optional()
    .describe(`Images in a step [default: ${DEFAULT_BATCH_SIZE}, or what fits in memory]`)
    .meta(FIXED_WHEN_FINISHED),
  optimizer: oneOf(OPTIMIZERS).default('sgd').describe('Optimiser of the weights').meta(FIXED),
  learningRate: positive
    .optional()
    .describe(
      `Peak of the schedule [default: ${sgd.learningRate} for sgd, ${adam.learningRate} for adam, ${muon.learningRate} for muon]`,
    )
    .meta(FIXED_WHEN_FINISHED),
  momentum: fraction.default(0.9).describe('Nesterov momentum of sgd and muon').meta(FIXED_WHEN_FINISHED),
  weightDecay: notNegative
    .optional()
    .describe(
      `Decay of filters and matrices [default: ${sgd.weightDecay} for sgd, ${adam.weightDecay} for adam, ${muon.weightDecay} for muon]`,
    )
    .meta(FIXED_WHEN_FINISHED),
  augment: oneOf(AUGMENTATIONS)
    .optional()
    .describe('Augmentation of training images [default: shift for image classes and inpainting, else none]')
    .meta({ ...FIXED_WHEN_FINISHED, isChosenByRun: true }),
  sgs: flag
    .optional()
    .describe('Spatial gradient scaling: each tap of a filter learns as fast as its input warrants')
    .meta(FIXED_WHEN_FINISHED),
  sgsK: positive
    .optional()
    .describe(`Its k; a larger one makes the taps more alike [default: ${SGS_DEFAULTS.k}]`)
    .meta(FIXED_WHEN_FINISHED),
  sgsEvery: whole(1)
    .optional()
    .describe(`Steps before its first measurement, and between two [default: ${SGS_DEFAULTS.every}]`)
    .meta(FIXED_WHEN_FINISHED),
  ...qualityOptions,
  backend: oneOf(['auto', ...BACKEND_NAMES])
    .default('auto')
    .describe('Training backend')
    .meta({ ...OF_THE_MACHINE, isIncidental: true }),
  threads: whole(1, 64)
    .optional()
    .describe('Threads of the training backend [default: the cores, up to 8]')
    .meta({ ...OF_THE_MACHINE, isIncidental: true }),
  checkpointEvery: notNegative
    .default(60)
    .describe('Seconds between the checkpoints within an epoch')
    .meta({ isIncidental: true }),
  resume: flag
    .default(false)
    .describe('Continue the run in --out from its checkpoint, with its saved options')
    .meta({ stays: 'call', notInSweep: 'a sweep always resumes. Leave resume out.' }),
  force: flag.default(false).describe('Replace the run in --out').meta({
    stays: 'call',
    notInSweep: 'force would discard the sweep each time. Give --force on the command line.',
  }),
});

export type RunOptions = z.output<typeof runOptions>;

/** Those that `search` and `prune` add. */
export const learningOptions = {
  lambda: notNegative
    .optional()
    .describe('Fixed weight of expected cost / budget in the loss [default: steered]')
    .meta(FIXED_AFTER_SEARCH),
  gateLearningRate: positive
    .optional()
    .describe(
      "Adam's learning rate for gates [default: 40 over the number of steps; 12 for arm and proxyless-reinforce, and where two-temperature cuts channels from a trained model]",
    )
    .meta(FIXED_AFTER_SEARCH),
  repair: flag
    .optional()
    .describe(
      'Fit the result to the budget; --no-repair takes the most probable architecture as it is [default: true]',
    )
    .meta(FIXED_AFTER_SEARCH),
  sparsity: real('a number between 0 and 1', (value) => value > 0 && value < 1)
    .optional()
    .describe('Set this share of the single weights to 0, in place of a budget; it saves no time')
    .meta(FIXED),
  widthStep: whole(1, 1024)
    .optional()
    .describe(
      'Cut channels in multiples of this [default: to the widths that the tables show to be fast, or 4 without one]',
    )
    .meta(FIXED_AFTER_SEARCH),
  verify: flag
    .default(true)
    .describe(
      'Time the result on its target, and repair it if it is over; --no-verify goes by the table alone',
    ),
  ...fleetOptions,
  device: listOf(deviceName, "a device's name")
    .optional()
    .describe('Device of the queue whose workers profile, check and time; repeatable [default: local]'),
};

export const DEFAULT_BUDGET = '50%';

export function budgetsOf(
  { budget, sparsity }: { budget?: string[]; sparsity?: number },
  usual = DEFAULT_BUDGET,
): string[] | undefined {
  if (!sparsity) return budget ?? [usual];
  if (!budget) return undefined;
  throw new InputError(
    '--sparsity sets weights to 0, which saves neither time nor size. Give it or --budget, not both.',
  );
}
