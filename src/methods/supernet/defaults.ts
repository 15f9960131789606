/** The space and the recipe of a search that names none. */
import { existsSync } from 'node:fs';
import type { Graph } from '../../graph/ir.js';
import { readTable } from '../../latency/table.js';
import { DEFAULT_BATCH_SIZE } from '../../options/run-options.js';
import { LARGE_SET } from '../../options/search-options.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { SearchRequest } from '../../run/method.js';
import { amountOf } from '../../search/budget.js';
import { latencyCost, rangeOf, wholeCosts } from '../../search/cost.js';
import { STRATEGIES, type StrategyName } from '../../search/registry.js';
import type { Problem } from '../../spaces/blocks.js';
import { FORMER_SPACE, usualSpace, type Space } from '../../spaces/registry.js';
import { clamp } from '../../support/numbers.js';

type Options = SearchRequest['options'];

/** A multiple of the fastest architecture's time. */
const LEAST_ROOM = 2;

/** Whether neither the call nor the saved config of a resumed run sets an option. That config has all defaults filled in. */
export function isLeftOpen({ run, options, given }: SearchRequest, name: string): boolean {
  const isSaved = options.resume && !options.force && existsSync(run.file('config'));
  return !isSaved && Reflect.get(given, name) === undefined;
}

/** Whether it draws one path at a time, of any kind of choice, and cuts nothing. */
function picksPaths(options: Options): boolean {
  const entry = STRATEGIES[(options.strategy as StrategyName | undefined) ?? 'proxyless'];
  const decisions = options.decisions ?? entry.decides[0];
  return decisions === 'choices' && !options.sparsity && !entry.narrowed && !entry.rule?.mixes?.(options);
}

export function spaceNameFor(request: SearchRequest, problem: Problem): string {
  const { options, onProgress } = request;
  if (!isLeftOpen(request, 'space')) return options.space;
  const usual = usualSpace(problem);
  function former(reason: string): string {
    onProgress({ type: 'note', message: `The space is ${FORMER_SPACE}, since ${reason}.` });
    return FORMER_SPACE;
  }
  if (usual === FORMER_SPACE) return usual;
  if (!picksPaths(options)) return former(`${usual} is for strategies that only pick one path at a time`);
  const isProfiled = (path: string): boolean =>
    readTable(path).calibrations.some(({ name }) => name.startsWith(`${usual} (`));
  return (options.table ?? []).every(isProfiled) ? usual : former(`--table was not profiled for ${usual}`);
}

/** Whether a share leaves a search room on every target. It does not where a call takes longer than most layers. */
export function leavesRoom(graph: Graph, targets: RunTarget[]): boolean {
  return targets.every(({ table, asked }) => {
    const { least, most } = rangeOf(wholeCosts(graph, latencyCost(graph, table!, false)));
    return amountOf(asked!, most) >= LEAST_ROOM * least;
  });
}

/** The options, with the space's own defaults for those that are left open. */
export function withRecipe(
  request: SearchRequest,
  { recipe }: Space,
  examples: number,
): { options: Options; usualBatch?: number } {
  if (!recipe) return request;
  const open = <K extends keyof Options>(name: K, value: Options[K]): Options[K] =>
    isLeftOpen(request, name) ? value : request.options[name];
  // A rate, a momentum or a decay that names no optimiser is one of SGD's.
  const isTuned = ['learningRate', 'momentum', 'weightDecay'].some((name) => !isLeftOpen(request, name));
  const optimizer = isTuned ? request.options.optimizer : open('optimizer', recipe.optimizer);
  // Muon's update takes as long at any batch size, so a larger batch saves time where that leaves steps enough.
  const usualBatch =
    optimizer === 'muon' && examples >= LARGE_SET.examples ? LARGE_SET.batchSize : DEFAULT_BATCH_SIZE;
  const { steps, epochs } = recipe.search;
  const searchEpochs = Math.round((steps * (request.options.batchSize ?? usualBatch)) / examples);
  const options = {
    ...request.options,
    optimizer,
    searchEpochs: open('searchEpochs', clamp(searchEpochs, ...epochs)),
    warmup: open('warmup', recipe.warmup),
    archLearningRate: open('archLearningRate', recipe.archLearningRate),
  };
  return { options, usualBatch };
}
