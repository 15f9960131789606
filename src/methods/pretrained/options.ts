import { FIXED, modelPath, listOf, shape, text } from '../../options/options.js';
import { preprocessingOptions } from '../../options/preprocessing.js';
import { tokenizerOption } from '../../options/text.js';
import type { SearchRequest } from '../../run/method.js';
import { parseBudget } from '../../search/budget.js';
import { STRATEGIES, type StrategyName } from '../../search/registry.js';
import type { Decisions } from '../../search/strategy.js';
import { InputError } from '../../support/errors.js';

const FRONT = 'a positive time, share or count, such as 0.8ms, 10% or 3Mmacs';

/** Only `--from` has these. The first is its default, and the second a baseline. */
export const PRETRAINED_STRATEGIES = ['refit', 'resolution'] as const;

export function isOnlyPretrained(strategy: string | undefined): boolean {
  return PRETRAINED_STRATEGIES.some((name) => name === strategy);
}

export function checkedStrategy(name: string): string {
  // Channels are in the order of their worth already, which is what `magnitude` guesses at.
  if (isOnlyPretrained(name) || (name in STRATEGIES && name !== 'magnitude')) return name;
  throw new InputError(
    `The strategy ${name} cannot search inside a trained model. Leave it out, for ${PRETRAINED_STRATEGIES[0]}.`,
  );
}

/** What a strategy learns in the finalists, unless it is one that learns nothing. */
export function decisionsOf(strategy: string, asked?: Decisions): Decisions | undefined {
  const { rule, gates, decides } = STRATEGIES[strategy as StrategyName] ?? {};
  return (rule ?? gates) && (asked ?? (decides.includes('both') ? 'both' : decides[0]));
}

export const pretrainedOptions = {
  from: modelPath
    .optional()
    .describe(
      'Search inside this trained model, in place of a space: an ONNX file, a URL or a hub name. A share is of its time',
    ),
  orFrom: listOf(modelPath, 'an ONNX file, a URL or a hub name')
    .optional()
    .describe('Another model that may serve in place of --from. The most promising is searched; repeatable')
    .meta({
      notInSweep: 'its runs share one model. Find the best with "trimtab search", and name that as "from".',
    }),
  front: listOf(text(FRONT).refine(parseBudget, { error: FRONT }), FRONT)
    .optional()
    .describe('With --from, a further budget that gets a model of its own in a subfolder; repeatable')
    .meta({ ...FIXED, notInSweep: 'the runs of a sweep make a front already. List these under "budgets".' }),
  shape,
  tokenizer: tokenizerOption,
  ...preprocessingOptions,
};

export type PretrainedRequest = SearchRequest<typeof pretrainedOptions>;
