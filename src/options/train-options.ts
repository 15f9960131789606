/** The options of `train`. */
import { z } from 'zod';
import { ARCHITECTURE_NAMES } from '../spaces/registry.js';
import { TRANSFER } from '../train/settings.js';
import { FIXED, FIXED_WHEN_FINISHED, flag, fraction, positional, reading, shape, text } from './options.js';
import { preprocessingOptions } from './preprocessing.js';
import { budget, runOptions } from './run-options.js';
import { tokenizerOption } from './text.js';

export const SOURCES = `${ARCHITECTURE_NAMES.join(', ')}, an architecture.json, or a trained model: an .onnx file, a URL or a hub name`;

/** Adds the default of transfer learning to those that an option's help lists. */
function inTransfer<T extends z.ZodType>(option: T, usual: string | number): T {
  return option.meta({
    ...option.meta(),
    description: option.description!.replace(/]$/, `; in transfer learning, ${usual}]`),
  });
}

export const trainOptions = z.strictObject({
  architecture: positional('ARCH', text(SOURCES), SOURCES).meta(reading('model', ARCHITECTURE_NAMES)),
  budget: budget.optional().describe('What the model must meet, such as 0.8ms or 3Mmacs; repeatable'),
  reshuffle: flag
    .default(false)
    .describe("Keep only the number of each layer's masked weights, and draw which they are")
    .meta(FIXED),
  newHead: flag
    .optional()
    .describe(
      'Give a trained model a new head; --no-new-head never does [default: if the data has other classes]',
    )
    .meta(FIXED),
  freeze: flag.optional().describe("Train a trained model's head alone").meta(FIXED),
  shape,
  tokenizer: tokenizerOption,
  ...preprocessingOptions,
  ...runOptions.shape,
  data: runOptions.shape.data.describe(
    runOptions.shape.data.description!.replace(' [default', '; or texts, for a model of tokens [default'),
  ),
  epochs: runOptions.shape.epochs
    .unwrap()
    .optional()
    .describe(
      `Epochs [default: about ${TRANSFER.steps} steps, and at least 10 epochs except in transfer learning]`,
    ),
  optimizer: runOptions.shape.optimizer
    .unwrap()
    .optional()
    .describe('Optimiser of the weights [default: adam in transfer learning, else sgd]')
    .meta(FIXED),
  batchSize: inTransfer(runOptions.shape.batchSize, TRANSFER.batchSize),
  learningRate: inTransfer(runOptions.shape.learningRate, 'by the size of the weights'),
  augment: inTransfer(runOptions.shape.augment, 'crop-flip'),
  labelSmoothing: fraction
    .optional()
    .describe(
      `Share of a label that is spread over all classes [default: ${TRANSFER.labelSmoothing} in transfer learning, else 0]`,
    )
    .meta(FIXED_WHEN_FINISHED),
});
