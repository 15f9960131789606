/** The options of `search` that every method has. */
import { PRICES } from '../search/budget.js';
import { strategyOptions } from '../search/registry.js';
import { DECISIONS } from '../search/strategy.js';
import { FORMER_SPACE } from '../spaces/registry.js';
import { SCALABLE_RECIPE } from '../spaces/scalable.js';
import {
  FIXED,
  FIXED_AFTER_SEARCH,
  FIXED_WHEN_FINISHED,
  fraction,
  oneOf,
  positive,
  space,
  SPACES,
  whole,
} from './options.js';
import { budget, learningOptions, runOptions } from './run-options.js';

export const DEFAULT_EPOCHS = 10;

export const LARGE_SET = { examples: 12_000, batchSize: 128 };

const recipe = SCALABLE_RECIPE;

export const searchShape = {
  space: space
    .default(FORMER_SPACE)
    .describe(
      `Search space: ${SPACES} [default: scalable; mbconv for signals, dense targets, strategies that cut channels or mix paths, and a --table without scalable]`,
    ),
  budget: budget
    .optional()
    .describe(
      "0.8ms, 800us, 60% of the space's slowest architecture, 3Mmacs or 50kparams; repeatable [default: 20% in scalable, else 50%; for dnarch 100%, of its base network; none for xd, where a share is of the backbone]",
    ),
  decisions: oneOf(DECISIONS)
    .optional()
    .describe("What the strategy decides; the rest stays at its largest [default: the strategy's own]")
    .meta(FIXED),
  searchEpochs: whole(1)
    .default(5)
    .describe(
      `Epochs of the search, warm-up included; 10 for dnarch and xd, and ${recipe.search.epochs.join(' to ')} in scalable`,
    )
    .meta(FIXED_AFTER_SEARCH),
  warmup: fraction
    .default(0.4)
    .describe(
      `Share of the search in which only the weights learn; 0.05 for dnarch, 0 for xd, ${recipe.warmup} in scalable`,
    )
    .meta(FIXED_AFTER_SEARCH),
  priceBy: oneOf(PRICES)
    .optional()
    .describe(
      'What a path costs in the loss; macs is a baseline that keeps the same budget [default: latency]',
    )
    .meta(FIXED_AFTER_SEARCH),
  archLearningRate: positive
    .default(0.05)
    .describe(`Adam's learning rate for the choices; ${recipe.archLearningRate} in scalable`)
    .meta(FIXED_AFTER_SEARCH),
  ...strategyOptions,
  ...learningOptions,
  ...runOptions.shape,
  optimizer: runOptions.shape.optimizer
    .describe(
      'Optimiser of the weights [default: muon in scalable, unless a rate, momentum or decay is given; else sgd]',
    )
    .meta(FIXED),
  batchSize: runOptions.shape.batchSize.meta({
    ...FIXED_WHEN_FINISHED,
    description: runOptions.shape.batchSize.description!.replace(
      /]$/,
      `; ${LARGE_SET.batchSize} for muon from ${LARGE_SET.examples} images]`,
    ),
  }),
  epochs: whole(0)
    .optional()
    .describe(
      `Epochs of the final training [default: ${recipe.epochs} in scalable and ${DEFAULT_EPOCHS} elsewhere, and those of the search if there is none; 0 for dnarch and xd]`,
    ),
};

export type SearchShape = typeof searchShape;
