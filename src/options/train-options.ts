/** The options of `train`. */
import { z } from 'zod';
import { ARCHITECTURE_NAMES } from '../spaces/registry.js';
import { FIXED, flag, positional, reading, shape, text } from './options.js';
import { preprocessingOptions } from './preprocessing.js';
import { budget, runOptions } from './run-options.js';

export const SOURCES = `${ARCHITECTURE_NAMES.join(', ')}, an architecture.json or an .onnx file`;

export const trainOptions = z.strictObject({
  architecture: positional('ARCH', text(SOURCES), SOURCES).meta(reading('model', ARCHITECTURE_NAMES)),
  budget: budget.optional().describe('What the model must meet, such as 0.8ms or 3Mmacs; repeatable'),
  reshuffle: flag
    .default(false)
    .describe("Keep only the number of each layer's masked weights, and draw which they are")
    .meta(FIXED),
  shape,
  ...preprocessingOptions,
  ...runOptions.shape,
});
