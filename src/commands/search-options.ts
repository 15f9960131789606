/** The options of `search`. */
import { z } from 'zod';
import { PATH_MODES } from '../estimators/binary-gates.js';
import { PRICES } from '../search/budget.js';
import { STRATEGY_NAMES } from '../search/registry.js';
import { DECISIONS } from '../search/strategy.js';
import type { OnProgress } from '../support/progress.js';
import { dnarchOptions } from '../methods/dnarch/options.js';
import { interleavedOptions } from '../methods/interleaved/options.js';
import { kebabCase, oneOf, space, SPACES, whole } from '../options/options.js';
import type { RunFolder } from '../run/run-folder.js';
import { budget, fraction, learningOptions, positive, runOptions } from '../options/run-options.js';
import { xdOptions } from '../methods/xd/options.js';

export const DEFAULT_EPOCHS = 10;

/** The strategies that learn something other than the choices and channels of one supernet. */
export const OWN_SEARCH_NAMES = ['dnarch', 'xd', 'interleaved'] as const;
export type OwnSearchName = (typeof OWN_SEARCH_NAMES)[number];

const OWN_OPTIONS = { dnarch: dnarchOptions, xd: xdOptions, interleaved: interleavedOptions };

export const searchOptions = z.strictObject({
  space: space.default('mbconv').describe(`Search space: ${SPACES}`),
  budget: budget
    .optional()
    .describe(
      "0.8ms, 800us, 60% of the space's slowest architecture, 3Mmacs or 50kparams; repeatable [default: 50%; for dnarch 100%, of its base network; none for xd, where a share is of the backbone]",
    ),
  strategy: oneOf([...STRATEGY_NAMES, ...OWN_SEARCH_NAMES])
    .optional()
    .describe(
      'How the architecture is learned [default: proxyless; figs in a space without choices; dnarch in ccnn]',
    ),
  decisions: oneOf(DECISIONS)
    .optional()
    .describe("What the strategy decides; the rest stays at its largest [default: the strategy's own]"),
  searchEpochs: whole(1).default(5).describe('Epochs of the search, warm-up included; 10 for dnarch and xd'),
  warmup: fraction
    .default(0.4)
    .describe('Share of the search in which only the weights learn; 0.05 for dnarch, 0 for xd'),
  paths: oneOf(PATH_MODES)
    .default('two')
    .describe('Paths of each choice in an architecture step of proxyless'),
  priceBy: oneOf(PRICES)
    .optional()
    .describe(
      'What a path costs in the loss; macs is a baseline that keeps the same budget [default: latency]',
    ),
  archLearningRate: positive.default(0.05).describe("Adam's learning rate for the choices"),
  ...learningOptions,
  ...dnarchOptions,
  ...interleavedOptions,
  ...xdOptions,
  ...runOptions.shape,
  epochs: whole(0)
    .optional()
    .describe(
      `Epochs of the final training [default: ${DEFAULT_EPOCHS}, and those of the search if there is none; 0 for dnarch and xd]`,
    ),
});

export type SearchOptions = z.input<typeof searchOptions>;

export interface SearchRequest {
  run: RunFolder;
  /** With the defaults, and those of a resumed run. */
  options: z.output<typeof searchOptions>;
  /** What this call named. */
  given: SearchOptions;
  onProgress: OnProgress;
}

/** As with the other strategies' options, a warning is all, so that one config serves them all. */
export function warnOfForeignOptions(
  strategy: string | undefined,
  { options, onProgress }: SearchRequest,
): void {
  for (const [owner, shape] of Object.entries(OWN_OPTIONS)) {
    for (const name of owner === strategy ? [] : Object.keys(shape)) {
      if (options[name as keyof typeof options] !== undefined)
        onProgress({
          type: 'warning',
          message: `--${kebabCase(name)} has no effect without --strategy ${owner}.`,
        });
    }
  }
}
