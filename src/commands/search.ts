import { z } from 'zod';
import { methodNamed, METHODS, searchOptions } from '../methods/registry.js';
import { adviseOnPhotos } from '../methods/pretrained/advice.js';
import { withFront } from '../methods/pretrained/front.js';
import { pretrainedMethod } from '../methods/pretrained/method.js';
import { isOnlyPretrained } from '../methods/pretrained/options.js';
import { isLeftOpen } from '../methods/supernet/defaults.js';
import { ONLY_CHOICES, supernetMethod } from '../methods/supernet/method.js';
import type { Config } from '../options/config.js';
import { kebabCase, type Hooks } from '../options/options.js';
import type { RunResult } from '../report/result.js';
import { drive } from '../run/driver.js';
import type { RunPlan, RunRequest } from '../run/method.js';
import { SPACE_NAMES, spaceOf } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';

export { searchOptions };
export type SearchOptions = z.input<typeof searchOptions>;

async function prepare(request: RunRequest<z.output<typeof searchOptions>>): Promise<RunPlan> {
  const { options, onProgress } = request;
  if (options.tasks && options.strategy !== 'interleaved')
    throw new InputError(
      '--tasks is for --strategy interleaved. Add that, or give one data set with --data.',
    );
  const isSet = (values: Config, name: string): boolean => values[name] !== undefined;
  const stray = isOnlyPretrained(options.strategy)
    ? `strategy ${options.strategy}`
    : ['orFrom', 'front', 'tokenizer']
        .filter((name) => isSet(options, name))
        .map(kebabCase)
        .at(0);
  if (stray && !options.from)
    throw new InputError(
      `--${stray} is for a search inside a trained model. Name one with --from, or leave it out.`,
    );
  const asked =
    options.strategy ??
    (!options.from && SPACE_NAMES.includes(options.space) ? spaceOf(options.space).strategy : undefined);
  const method = options.from ? pretrainedMethod : methodNamed(asked);
  const isIdle = (name: string): boolean => isSet(options, name) && !(name in (method?.options ?? {}));
  // As with the options of another strategy, a warning is all, so that one config serves them all.
  for (const [owner, other] of Object.entries(METHODS)) {
    for (const name of Object.keys(other.options).filter(isIdle))
      onProgress({
        type: 'warning',
        message: `--${kebabCase(name)} has no effect without --strategy ${owner}.`,
      });
  }
  if (!method) {
    const plan = await supernetMethod.prepare(request);
    adviseOnPhotos(plan, options.profile);
    return plan;
  }
  if (options.priceBy === 'macs' && !options.from) throw new InputError(ONLY_CHOICES);
  const defaults = Object.entries(method.defaults ?? {}).filter(([name]) => isLeftOpen(request, name));
  const plan = await method.prepare({
    ...request,
    options: { ...options, ...Object.fromEntries(defaults), strategy: asked },
  });
  return options.front ? { ...plan, after: (result) => withFront(request, plan, result, search) } : plan;
}

/** Finds an architecture within the budgets, trains it, exports it, checks its outputs and times it. */
export function search(given: SearchOptions = {}, hooks: Hooks = {}): Promise<RunResult> {
  return drive('search', searchOptions, given, hooks, prepare);
}
