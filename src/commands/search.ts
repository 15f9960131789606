import { existsSync } from 'node:fs';
import { z } from 'zod';
import { isDense } from '../data/form.js';
import { methodNamed, METHODS, searchOptions } from '../methods/registry.js';
import { withFront } from '../methods/pretrained/front.js';
import { pretrainedMethod } from '../methods/pretrained/method.js';
import { isOnlyPretrained } from '../methods/pretrained/options.js';
import { ONLY_CHOICES, supernetMethod } from '../methods/supernet/method.js';
import type { Config } from '../options/config.js';
import { kebabCase, type Hooks } from '../options/options.js';
import type { RunResult } from '../report/result.js';
import { drive } from '../run/driver.js';
import type { RunPlan, RunRequest } from '../run/method.js';
import { SPACE_NAMES, spaceOf } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { roundTo } from '../support/numbers.js';
import { commandLine } from '../support/text.js';

export { searchOptions };
export type SearchOptions = z.input<typeof searchOptions>;

/** Below this many, photos cannot teach a network what a pretrained one knows. */
const FEW_PHOTOS = { count: 10_000, leastSide: 48, channels: 3 };

function withAdviceOnPhotos(
  plan: RunPlan,
  { data: path, profile = [], table = [] }: z.output<typeof searchOptions>,
): RunPlan {
  const { data, onProgress } = plan.context;
  const {
    count,
    shape: [channels, ...sides],
  } = data.train;
  const arePhotos =
    data.testFiles &&
    !isDense(data.form) &&
    channels === FEW_PHOTOS.channels &&
    Math.min(...sides) >= FEW_PHOTOS.leastSide;
  if (!arePhotos || count >= FEW_PHOTOS.count) return plan;
  const budgets = plan.budgets.flatMap(({ amount, cost: { unit } }) => [
    '--budget',
    `${roundTo(amount, 3)}${unit}`,
  ]);
  const targets = table.length > 0 ? plan.targets.map((target) => target.profile.name) : profile;
  const command = commandLine([
    'trimtab',
    'search',
    '--from',
    'timm/resnet18.a1_in1k',
    '--data',
    path!,
    ...budgets,
    ...targets.flatMap((name) => ['--profile', name]),
  ]);
  onProgress({
    type: 'note',
    message: `On ${count.toLocaleString('en')} photos, a search inside a pretrained model does far better than one from scratch:\n  ${command}`,
  });
  return plan;
}

async function prepare(request: RunRequest<z.output<typeof searchOptions>>): Promise<RunPlan> {
  const { run, options, given, onProgress } = request;
  if (options.tasks && options.strategy !== 'interleaved')
    throw new InputError(
      '--tasks is for --strategy interleaved. Add that, or give one data set with --data.',
    );
  const isSet = (values: Config, name: string): boolean => values[name] !== undefined;
  const stray = isOnlyPretrained(options.strategy)
    ? `strategy ${options.strategy}`
    : Object.keys(pretrainedMethod.options).find((name) => isSet(options, name));
  if (stray && !options.from)
    throw new InputError(
      `--${stray} is for a search inside a trained model. Name one with --from, or leave it out.`,
    );
  const asked =
    options.strategy ??
    (!options.from && SPACE_NAMES.includes(options.space) ? spaceOf(options.space).strategy : undefined);
  // As with the options of another strategy, a warning is all, so that one config serves them all.
  for (const [owner, method] of Object.entries(METHODS)) {
    for (const name of Object.keys(method.options).filter((each) => owner !== asked && isSet(options, each)))
      onProgress({
        type: 'warning',
        message: `--${kebabCase(name)} has no effect without --strategy ${owner}.`,
      });
  }
  const method = options.from ? pretrainedMethod : methodNamed(asked);
  if (!method) return withAdviceOnPhotos(await supernetMethod.prepare(request), options);
  if (options.priceBy === 'macs' && !options.from) throw new InputError(ONLY_CHOICES);
  // The saved config of a resumed run has the method's defaults already.
  const isSaved = options.resume && !options.force && existsSync(run.file('config'));
  const defaults = Object.entries(method.defaults ?? {}).filter(([name]) => !isSaved && !isSet(given, name));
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
