/** The options of `--strategy interleaved`. */
import { z } from 'zod';
import { flag, listOf, oneOf, positive, reading, real, text, whole } from '../../options/options.js';
import type { SearchRequest } from '../../run/method.js';
import { parseDecimal } from '../../support/decimal.js';
import { ENCODER_LOSSES } from './chain.js';

export const INTERLEAVED_DEFAULTS = {
  encoderLoss: 'transfer+own',
  rounds: 2,
  firstOrder: false,
  transferWeight: 10,
  transferSets: 8,
  transferViews: 4,
} as const;

const TASK = 'a data set as PATH, NAME=PATH or NAME:KIND=PATH';
const usual = INTERLEAVED_DEFAULTS;
/** The items of a repeated flag arrive as text. */
const taskWeight = z.preprocess(
  (value: string | number) => (typeof value === 'string' ? (parseDecimal(value) ?? value) : value),
  positive,
);

export const interleavedOptions = {
  tasks: listOf(text(TASK), TASK)
    .optional()
    .describe('For interleaved, in place of --data: PATH, NAME=PATH or NAME:KIND=PATH; once for each task')
    .meta({
      ...reading('task'),
      notInSweep: 'tasks give a model each, but a sweep compares one model from each run.',
    }),
  encoderLoss: oneOf(ENCODER_LOSSES)
    .optional()
    .describe(`What trains the encoders of interleaved after the first [default: ${usual.encoderLoss}]`),
  rounds: whole(1, 16)
    .optional()
    .describe(`Rounds through the tasks in each step of interleaved [default: ${usual.rounds}]`),
  firstOrder: flag.optional().describe('Let interleaved ignore how the weights depend on the architecture'),
  transferWeight: positive
    .optional()
    .describe(`Factor of the transfer loss [default: ${usual.transferWeight}]`),
  transferSets: whole(3, 64)
    .optional()
    .describe(`Images whose views the transfer loss compares [default: ${usual.transferSets}]`),
  transferViews: whole(2, 32)
    .optional()
    .describe(`Augmented views of each of them [default: ${usual.transferViews}]`),
  mmdThreshold: real('a number between 0 and 2', (value) => value > 0 && value < 2)
    .optional()
    .describe("MMD below which two sets of views count as alike [default: the teaching encoder's mean]"),
  taskWeights: listOf(taskWeight, 'a number above 0')
    .optional()
    .describe("Factor of a task's loss in weighted-sum; once for each task [default: 1]"),
};

export type InterleavedRequest = SearchRequest<typeof interleavedOptions>;
