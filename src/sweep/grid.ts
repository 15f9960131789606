/** Every combination of the axes, each with a name that depends on nothing else in the grid. */
import type { z } from 'zod';
import { pruneOptions } from '../commands/prune.js';
import { methodNamed, searchOptions } from '../methods/registry.js';
import { checkedStrategy, isOnlyPretrained, PRETRAINED_STRATEGIES } from '../methods/pretrained/options.js';
import { usualStrategy } from '../methods/supernet/method.js';
import { pair } from '../options/pairing.js';
import { budgetsOf } from '../options/run-options.js';
import { parseBudget, shareOf } from '../search/budget.js';
import type { StrategyName } from '../search/registry.js';
import { loadSpace } from '../spaces/load.js';
import { buildSpace, FORMER_SPACE } from '../spaces/registry.js';
import { InputError } from '../support/errors.js';
import { product, roundTo } from '../support/numbers.js';
import { ignoreProgress } from '../support/progress.js';
import { about, distinct, type Axes, type Item, type SweepFile } from './axes.js';
import type { Target } from './targets.js';

const MOST_RUNS = 10_000;

/** The options that the file gives to all runs, without defaults. */
export type Shared = Partial<
  z.output<typeof searchOptions> & Omit<z.output<typeof pruneOptions>, 'strategy'>
>;

/** What a strategy needs in a table: the kernels of a space or of the model, perhaps at other widths too. */
export interface Need {
  space?: string;
  widths: boolean;
}

interface Strategy {
  name: string;
  /** Absent for a method whose kernels are known only within its run. */
  need?: Need;
  /** Where the file has no budgets. */
  usualBudget?: string[];
}

export interface Cell {
  name: string;
  target: Target;
  budget?: string[];
  strategy: string;
  seed: number;
  /** Absent where the run does without the sweep's table. */
  need?: Need;
}

/** The same for `0.8ms` and `800us`. */
function budgetName(texts: string[]): string {
  const names = texts.map((text) => {
    const budget = parseBudget(text)!;
    if ('amount' in budget) return `${budget.amount}${budget.unit}`;
    return `${roundTo(100 * budget.share, 12)}pct${budget.unit === 'ms' ? '' : `-${budget.unit}`}`;
  });
  return names.sort().join('+');
}

export function budgetText({ budget }: Pick<Cell, 'budget'>): string | null {
  return budget?.join(' + ') ?? null;
}

export function shareOfTime({ budget = [] }: Pick<Cell, 'budget'>): number | undefined {
  const time = budget.map((text) => parseBudget(text)!).find(({ unit }) => unit === 'ms');
  return shareOf(time);
}

/** Undefined for a name that no sweep gives a run. */
export function targetOfRun(name: string): string | undefined {
  return /^(.+)_[^_]+_[^_]+_seed\d+$/.exec(name)?.[1];
}

function countTimes(budget: string[]): number {
  return budget.filter((text) => parseBudget(text)!.unit === 'ms').length;
}

async function strategiesOf(
  file: SweepFile,
  listed: Item<string>[],
  shared: Shared,
): Promise<Item<Strategy>[]> {
  const usualBudget = budgetsOf({ sparsity: shared.sparsity });
  const orUsual = (usual: string): Item<string>[] =>
    listed.length > 0 ? listed : [file.item(usual, 'space')];
  if (shared.model !== undefined) {
    const need = { widths: !shared.sparsity };
    const items = orUsual(pruneOptions.shape.strategy.parse(undefined));
    return items.map((item) => ({ ...item, value: { name: item.value, need, usualBudget } }));
  }
  if (shared.from !== undefined) {
    const strategyOf = (name: string): Strategy => ({
      name: checkedStrategy(name),
      need: { widths: true },
      usualBudget,
    });
    return orUsual(PRETRAINED_STRATEGIES[0]).map((item) => ({ ...item, value: about(item, strategyOf) }));
  }
  // The strategies of a sweep share one space, which must suit those that cut channels too.
  const { space: spaceName = FORMER_SPACE } = shared;
  const space = await loadSpace(spaceName);
  const graph = buildSpace(space);
  function strategyOf(name: string): Strategy {
    if (isOnlyPretrained(name))
      throw new InputError(`${name} searches inside a trained model. Name one under "from".`);
    const method = methodNamed(name);
    if (method) {
      const { space, budget } = method.inSweep?.(shared) ?? {};
      return { name, need: space === undefined ? undefined : { space, widths: true }, usualBudget: budget };
    }
    const { decisions } = pair(name as StrategyName, graph, shared, ignoreProgress);
    return {
      name,
      need: { space: spaceName, widths: !shared.sparsity && decisions !== 'choices' },
      usualBudget: budgetsOf({ sparsity: shared.sparsity }, space.recipe?.budget),
    };
  }
  const items = orUsual(space.strategy ?? usualStrategy(graph, shared));
  return items.map((item) => ({ ...item, value: about(item, strategyOf) }));
}

export async function gridOf(
  file: SweepFile,
  axes: Axes,
  targets: Target[],
  shared: Shared,
): Promise<Cell[]> {
  for (const item of axes.budgets) {
    about(item, (budget) => budgetsOf({ budget, sparsity: shared.sparsity }));
    if (countTimes(item.value) > 1)
      throw item.refusal(
        'a run has one target, and so one budget of time. List each by itself under "budgets".',
      );
  }
  const budgets = distinct(
    axes.budgets,
    budgetName,
    (budget) => `the budget ${budget.join(' + ')} is there twice.`,
  );
  const strategies = distinct(
    await strategiesOf(file, axes.strategies, shared),
    ({ name }) => name,
    ({ name }) => `the strategy ${name} is there twice.`,
  );
  const seeds =
    axes.seeds.length > 0 ? distinct(axes.seeds, String, (seed) => `the seed ${seed} is there twice.`) : [0];
  const count = product([targets, budgets, strategies, seeds].map(({ length }) => Math.max(1, length)));
  if (count > MOST_RUNS)
    throw new InputError(`The grid of ${file.path} has ${count} runs, and a sweep takes up to ${MOST_RUNS}.`);
  return targets.flatMap((target) =>
    (budgets.length > 0 ? budgets : [undefined]).flatMap((listed) =>
      strategies.flatMap(({ name: strategy, need, usualBudget }) => {
        const budget = listed ?? usualBudget;
        return seeds.map((seed) => ({
          name: `${target.name}_${budget ? budgetName(budget) : 'free'}_${strategy}_seed${seed}`,
          ...{ target, budget, strategy, seed },
          need: budget && countTimes(budget) > 0 ? need : undefined,
        }));
      }),
    ),
  );
}
