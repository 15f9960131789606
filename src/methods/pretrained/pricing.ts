/** What each resolution and exit of a trained model costs, as a whole and at other widths. */
import type { Network } from '../../graph/ir.js';
import { countMacs } from '../../graph/shapes.js';
import { nameOfPlace, type Place, type Trunks } from '../../graph/trunks.js';
import { Predictor } from '../../latency/predict.js';
import type { RunTarget } from '../../quality/verdict.js';
import type { Subject } from '../../run/tables.js';
import { metersOf, withBudgets, type Budgeted, type Meters } from '../../run/targets.js';
import { AIMS, type Budget, type Meter } from '../../search/budget.js';
import { countedCost, type Cost } from '../../search/cost.js';
import { steppedWidths } from '../../search/widths.js';
import { InputError } from '../../support/errors.js';
import { ignoreProgress, type OnProgress } from '../../support/progress.js';
import { supernetBudgets, type SupernetBudgets } from '../supernet/budgets.js';

/** Without a table to ask, people round widths to this. */
const MACS_STEP = 8;

export interface PricingJob {
  subject: Subject & { graph: Network };
  targets: RunTarget[];
  trunks: Trunks;
  outputs: number;
  settings: Parameters<typeof supernetBudgets>[2];
  onProgress: OnProgress;
}

/** MACs in place of a time, at the original's time for each. The clock, or else the table, then corrects that. */
function byMacs(budget: Budget<Cost> & { whole: number }, graph: Network, original: Network): typeof budget {
  const [macs, rate] = [countedCost(graph, 'macs'), budget.whole / countMacs(original)];
  const terms = macs.terms.map((term) => ({
    ...term,
    at: (widths: readonly number[]) => rate * term.at(widths)!,
  }));
  return {
    ...budget,
    cost: { unit: 'ms', fixed: 0, terms, exact: (network) => rate * countMacs(network) },
    measure: budget.measure ?? ((network) => Promise.resolve(budget.cost.exact(network) ?? Infinity)),
  };
}

export class Pricing {
  /** The run's own. A share is of the original as it was given. */
  readonly budgeted: Budgeted;
  private readonly graphs = new Map<string, Network>();
  private readonly cuts = new Map<string, SupernetBudgets | InputError>();

  constructor(private readonly job: PricingJob) {
    const { subject, targets, settings, onProgress } = job;
    function time(target: RunTarget): ReturnType<Meters<Meter>['time']> {
      // One predictor serves all places, since fitting its interpolation takes a while.
      const predictor = new Predictor(target.table!);
      const exact = (network: Network): number | null => predictor.predict(network).latencyMs;
      return { cost: { unit: 'ms', exact }, whole: exact(subject.graph)! };
    }
    this.budgeted = withBudgets(targets, settings.budget, { ...metersOf(subject.graph), time }, onProgress);
  }

  graphAt(place: Place): Network {
    const name = nameOfPlace(place);
    if (!this.graphs.has(name)) this.graphs.set(name, this.job.trunks.at(place, this.job.outputs).graph);
    return this.graphs.get(name)!;
  }

  /** Its cost as a multiple of what the tightest budget aims at. Undefined where a table has no answer. */
  loadOf(graph: Network): number | undefined {
    const { subject, settings } = this.job;
    const loads = this.budgeted.budgets.map(({ cost, amount, whole }) => {
      const isByMacs = settings.priceBy === 'macs' && cost.unit === 'ms';
      const value = isByMacs ? (whole * countMacs(graph)) / countMacs(subject.graph) : cost.exact(graph);
      return (value ?? NaN) / (AIMS[cost.unit].high * amount);
    });
    return loads.some(Number.isNaN) ? undefined : Math.max(...loads);
  }

  /** By the first target's table. */
  msOf(graph: Network): number | undefined {
    return this.budgeted.budgets.find(({ cost }) => cost.unit === 'ms')?.cost.exact(graph) ?? undefined;
  }

  /** Why no member at this place keeps the budgets, if none does. MACs may flatter a place, so its own costs count too. */
  refusalAt(place: Place): InputError | undefined {
    const graph = this.graphAt(place);
    const fits = this.budgeted.budgets.every(({ cost, amount }) => (cost.exact(graph) ?? Infinity) <= amount);
    if (fits && this.loadOf(graph)! <= 1) return undefined;
    const cuts = this.cutsAt(place);
    return cuts instanceof InputError ? cuts : undefined;
  }

  /** The budgets on the widths at a place, or why they cannot be kept there. */
  cutsAt(place: Place): SupernetBudgets | InputError {
    const [{ subject, targets, settings }, name, graph] = [this.job, nameOfPlace(place), this.graphAt(place)];
    if (this.cuts.has(name)) return this.cuts.get(name)!;
    try {
      const own = supernetBudgets(
        { subject, graph },
        targets,
        { ...settings, priceBy: undefined },
        ignoreProgress,
      );
      this.cuts.set(
        name,
        settings.priceBy === 'macs'
          ? {
              ...own,
              budgets: own.budgets.map((each) =>
                each.cost.unit === 'ms' ? byMacs(each, graph, subject.graph) : each,
              ),
              grid: steppedWidths(graph, settings.widthStep ?? MACS_STEP),
            }
          : own,
      );
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      this.cuts.set(name, error);
    }
    return this.cuts.get(name)!;
  }
}
