/** The methods that `--strategy` names, and the options of `search` that follow from them. */
import { z } from 'zod';
import { allOptions, FIXED, oneOf } from '../options/options.js';
import { searchShape } from '../options/search-options.js';
import { STRATEGY_NAMES } from '../search/registry.js';
import { dnarchMethod } from './dnarch/method.js';
import { interleavedMethod } from './interleaved/method.js';
import { PRETRAINED_STRATEGIES, pretrainedOptions } from './pretrained/options.js';
import { xdMethod } from './xd/method.js';

/** Any other name is a strategy of `supernetMethod`. */
export const METHODS = {
  dnarch: dnarchMethod,
  xd: xdMethod,
  interleaved: interleavedMethod,
};

type MethodName = keyof typeof METHODS;

export function methodNamed(name: string | undefined): (typeof METHODS)[MethodName] | undefined {
  return Object.entries(METHODS).find(([each]) => each === name)?.[1];
}

const { space, budget, ...others } = searchShape;

export const searchOptions = z.strictObject({
  space,
  budget,
  strategy: oneOf([...STRATEGY_NAMES, ...(Object.keys(METHODS) as MethodName[]), ...PRETRAINED_STRATEGIES])
    .optional()
    .describe(
      'How the architecture is learned [default: proxyless; figs in a space without choices; dnarch in ccnn; refit with --from]',
    )
    .meta(FIXED),
  ...others,
  ...pretrainedOptions,
  ...allOptions(Object.values(METHODS)),
});
