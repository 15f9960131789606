/** The options of `--strategy dnarch`. */
import { MEASURES } from '../../graph/extents.js';
import { FIXED, FIXED_AFTER_SEARCH, listOf, oneOf, positive } from '../../options/options.js';

const LEARNED = [...MEASURES, 'none'] as const;

export const dnarchOptions = {
  learn: listOf(oneOf(LEARNED), `one of ${LEARNED.join(', ')}`)
    .optional()
    .describe(
      'Sizes that dnarch learns: kernel, resolution, width or depth; none trains the base network; repeatable [default: all]',
    )
    .meta(FIXED),
  sizeLearningRate: positive
    .optional()
    .describe(
      "Adam's learning rate for the logarithms of dnarch's sizes [default: 8 over the number of their steps]",
    )
    .meta(FIXED_AFTER_SEARCH),
};
