/** The options of `search` that every method has. */
import { PRICES } from '../search/budget.js';
import { strategyOptions } from '../search/registry.js';
import { DECISIONS } from '../search/strategy.js';
import { FIXED, FIXED_AFTER_SEARCH, fraction, oneOf, positive, space, SPACES, whole } from './options.js';
import { budget, learningOptions, runOptions } from './run-options.js';

export const DEFAULT_EPOCHS = 10;

export const searchShape = {
  space: space.default('mbconv').describe(`Search space: ${SPACES}`),
  budget: budget
    .optional()
    .describe(
      "0.8ms, 800us, 60% of the space's slowest architecture, 3Mmacs or 50kparams; repeatable [default: 50%; for dnarch 100%, of its base network; none for xd, where a share is of the backbone]",
    ),
  decisions: oneOf(DECISIONS)
    .optional()
    .describe("What the strategy decides; the rest stays at its largest [default: the strategy's own]")
    .meta(FIXED),
  searchEpochs: whole(1)
    .default(5)
    .describe('Epochs of the search, warm-up included; 10 for dnarch and xd')
    .meta(FIXED_AFTER_SEARCH),
  warmup: fraction
    .default(0.4)
    .describe('Share of the search in which only the weights learn; 0.05 for dnarch, 0 for xd')
    .meta(FIXED_AFTER_SEARCH),
  priceBy: oneOf(PRICES)
    .optional()
    .describe(
      'What a path costs in the loss; macs is a baseline that keeps the same budget [default: latency]',
    )
    .meta(FIXED_AFTER_SEARCH),
  archLearningRate: positive
    .default(0.05)
    .describe("Adam's learning rate for the choices")
    .meta(FIXED_AFTER_SEARCH),
  ...strategyOptions,
  ...learningOptions,
  ...runOptions.shape,
  epochs: whole(0)
    .optional()
    .describe(
      `Epochs of the final training [default: ${DEFAULT_EPOCHS}, and those of the search if there is none; 0 for dnarch and xd]`,
    ),
};

export type SearchShape = typeof searchShape;
