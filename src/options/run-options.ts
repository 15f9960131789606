/** The options that `search`, `prune` and `train` share. */
import { z } from 'zod';
import { BACKEND_NAMES } from '../backend/names.js';
import { AUGMENTATIONS } from '../data/batches.js';
import { MIXER_RULES } from '../estimators/sparse-mixer.js';
import { parseBudget } from '../search/budget.js';
import { InputError } from '../support/errors.js';
import { OPTIMIZER_DEFAULTS, OPTIMIZERS, SGS_DEFAULTS } from '../train/settings.js';
import { flag, listOf, oneOf, path, precision, profile, real, seed, text, whole } from './options.js';
import { problemOptions } from './problem.js';
import { deviceName, fleetOptions } from './sites.js';

const BUDGET = 'a positive time, share or count, such as 0.8ms, 60%, 3Mmacs or 50kparams';
const GAP = 'a number of 0 or more, or "expected"';
const { sgd, adam } = OPTIMIZER_DEFAULTS;

export const DEFAULT_BATCH_SIZE = 64;
export const budget = listOf(text(BUDGET).refine(parseBudget, { error: BUDGET }), BUDGET);
export const positive = real('a number above 0', (value) => value > 0);
export const notNegative = real('a number of 0 or more', (value) => value >= 0);
export const fraction = real('a number from 0 to below 1', (value) => value >= 0 && value < 1);

export const runOptions = z.strictObject({
  ...problemOptions,
  data: path
    .optional()
    .describe(
      'Images: a folder, or IDX, CIFAR, NumPy or CSV files [default: the bundled Fashion-MNIST sample]',
    ),
  profile: listOf(profile, 'a profile name or file')
    .optional()
    .describe(
      "Target: a name that doctor lists, or a profile file; repeatable [default: the table's, or cpu]",
    ),
  precision,
  table: listOf(path, 'a path').optional().describe('Latency table from profile-device; repeatable'),
  out: path.optional().describe('Folder of the run [default: a new one in runs/]'),
  seed,
  epochs: whole(0).default(10).describe('Epochs of the final training'),
  batchSize: whole(2)
    .optional()
    .describe(`Images in a step [default: ${DEFAULT_BATCH_SIZE}, or what fits in memory]`),
  optimizer: oneOf(OPTIMIZERS).default('sgd').describe('Optimiser of the weights'),
  learningRate: positive
    .optional()
    .describe(
      `Peak of the cosine schedule [default: ${sgd.learningRate} for sgd, ${adam.learningRate} for adam]`,
    ),
  momentum: fraction.default(0.9).describe('Nesterov momentum of sgd'),
  weightDecay: notNegative
    .optional()
    .describe(
      `Decay of filters and matrices [default: ${sgd.weightDecay} for sgd, ${adam.weightDecay} for adam]`,
    ),
  augment: oneOf(AUGMENTATIONS)
    .optional()
    .describe('Augmentation of training images [default: shift for image classes and inpainting, else none]'),
  sgs: flag
    .optional()
    .describe('Spatial gradient scaling: each tap of a filter learns as fast as its input warrants'),
  sgsK: positive
    .optional()
    .describe(`Its k; a larger one makes the taps more alike [default: ${SGS_DEFAULTS.k}]`),
  sgsEvery: whole(1)
    .optional()
    .describe(`Steps before its first measurement, and between two [default: ${SGS_DEFAULTS.every}]`),
  backend: oneOf(['auto', ...BACKEND_NAMES])
    .default('auto')
    .describe('Training backend'),
  threads: whole(1, 64).optional().describe('Threads of the built-in backend [default: the cores, up to 8]'),
  checkpointEvery: notNegative.default(60).describe('Seconds between the checkpoints within an epoch'),
  resume: flag
    .default(false)
    .describe('Continue the run in --out from its checkpoint, with its saved options'),
  force: flag.default(false).describe('Replace the run in --out'),
});

export type RunOptions = z.output<typeof runOptions>;

/** Those that `search` and `prune` add. */
export const learningOptions = {
  lambda: notNegative
    .optional()
    .describe('Fixed weight of expected cost / budget in the loss [default: steered]'),
  gateLearningRate: positive
    .optional()
    .describe(
      "Adam's learning rate for gates [default: 40 over the number of steps; 12 for arm and proxyless-reinforce, and where two-temperature cuts channels from a trained model]",
    ),
  temperature: positive
    .optional()
    .describe(
      'Of a relaxation, at the start [default: 0.3 for figs, 0.01 for two-temperature, 0.5 for rebar, else 1]',
    ),
  finalTemperature: positive
    .optional()
    .describe('What it is annealed to [default: half of it for gumbel and gumbel-st, all of it for gst]'),
  archEvery: whole(1)
    .optional()
    .describe(
      'Steps of the weights for each step on validation images, in proxyless, its kin and pdas [default: 1]',
    ),
  samples: whole(1, 1000)
    .optional()
    .describe('Architectures judged in a step [default: 3 for proxyless-reinforce, 2 for pdas]'),
  gap: z
    .union([real(GAP, (value) => value >= 0), z.literal('expected')], { error: GAP })
    .optional()
    .describe('Least lead of the drawn option in gst: a number, or expected [default: 1]'),
  soft: flag.optional().describe('Let gst run its soft sample, and so every candidate'),
  mixerRule: oneOf(MIXER_RULES)
    .optional()
    .describe('How sparsemixer estimates its gradient [default: mixed]'),
  jitter: notNegative
    .optional()
    .describe("Reach of sparsemixer's masked softmax; 1 masks nothing [default: 0.1]"),
  repair: flag
    .optional()
    .describe(
      'Fit the result to the budget; --no-repair takes the most probable architecture as it is [default: true]',
    ),
  sparsity: real('a number between 0 and 1', (value) => value > 0 && value < 1)
    .optional()
    .describe('Set this share of the single weights to 0, in place of a budget; it saves no time'),
  widthStep: whole(1, 1024)
    .optional()
    .describe(
      'Cut channels in multiples of this [default: to the widths that the tables show to be fast, or 4 without one]',
    ),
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

const DEFAULT_BUDGET = '50%';

export function budgetsOf({
  budget,
  sparsity,
}: {
  budget?: string[];
  sparsity?: number;
}): string[] | undefined {
  if (!sparsity) return budget ?? [DEFAULT_BUDGET];
  if (!budget) return undefined;
  throw new InputError(
    '--sparsity sets weights to 0, which saves neither time nor size. Give it or --budget, not both.',
  );
}
