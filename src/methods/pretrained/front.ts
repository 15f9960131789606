/** `--front`: a search for each further budget, in a subfolder. Each finds the supernet stored, and only refits and distils. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Config } from '../../options/config.js';
import type { RunOptions } from '../../options/run-options.js';
import type { FrontModel, RunResult } from '../../report/result.js';
import { saveWithReport } from '../../run/deliver.js';
import type { RunPlan } from '../../run/method.js';
import { FILES, frontFolder } from '../../run/run-folder.js';
import { parseBudget } from '../../search/budget.js';
import { distinctBy } from '../../support/numbers.js';
import type { OnProgress } from '../../support/progress.js';
import type { PretrainedRequest } from './options.js';

type Search = (options: Config, hooks: { onProgress: OnProgress }) => Promise<RunResult>;

/** The further budget takes the place of those of its kind. */
export function budgetsWith(own: string[], further: string): string[] {
  return [further, ...own.filter((each) => parseBudget(each)!.unit !== parseBudget(further)!.unit)];
}

function modelOf(
  budget: string[],
  { out, targets, limits, metrics, qualityCheck, params, macs, from }: RunResult,
): FrontModel {
  const met = [...targets, ...limits].every((verdict) => verdict.met);
  const place = { ...(from!.size && { size: from!.size }), exit: from!.exit };
  return { budget, out, met, targets, metrics, qualityCheck, params, macs, ...place };
}

/** The run's result, with every model of the front. */
export async function withFront(
  { run, options, given, onProgress }: PretrainedRequest,
  { context }: RunPlan,
  result: RunResult,
  search: Search,
): Promise<RunResult> {
  const { budget: own = [], ...settings } = context.settings as RunOptions & { budget?: string[] };
  const [front, tried] = [[modelOf(own, result)], [...result.from!.tried]];
  const relay = run.relayTo(onProgress);
  for (const [index, further] of options.front!.entries()) {
    const [out, budget] = [join(run.path, frontFolder(index)), budgetsWith(own, further)];
    onProgress({ type: 'note', message: `The model for ${further}, in ${out}` });
    const resume = existsSync(join(out, FILES.checkpoint));
    const asked = { ...(resume ? given : settings), front: undefined, budget };
    const found = await search({ ...asked, out, resume, force: !resume }, { onProgress: relay });
    front.push(modelOf(budget, found));
    tried.push(...found.from!.tried);
  }
  const distinct = distinctBy(tried, ({ kind, size, exit, macs }) => [kind, size, exit, macs].join());
  return saveWithReport(context, { ...result, from: { ...result.from!, tried: distinct, front } });
}
