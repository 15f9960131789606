/** Pairs a strategy with the decisions of a run, and refuses up front what it cannot decide. */
import type { Graph } from '../graph/ir.js';
import {
  CHANNEL_STRATEGIES,
  STRATEGIES,
  STRATEGY_NAMES,
  strategyOptions,
  type StrategyName,
} from '../search/registry.js';
import type { Decisions, Strategy, StrategyEntry, Tuning } from '../search/strategy.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { defaultOf, kebabCase } from './options.js';

interface Request extends Tuning {
  decisions?: Decisions;
  sparsity?: number;
  repair?: boolean;
}

export interface Pairing {
  strategy: Strategy;
  decisions: Decisions;
  /** The supernet whose choices it decides. Absent where they are held. */
  supernet?: Graph;
}

const KINDS = { choices: 'choices of paths', channels: 'channels', both: 'choices and channels together' };

function decisionsFor(name: StrategyName, graph: Graph, { decisions, sparsity }: Request): Decisions {
  const { decides } = STRATEGIES[name];
  const hasChoices = graph.decisions.length > 0 && !sparsity;
  const reason = sparsity
    ? '--sparsity is about single weights'
    : `${graph.name} has only channels to decide`;
  if (!decisions) {
    if (hasChoices) return decides[0];
    if (decides.includes('channels')) return 'channels';
    throw new InputError(
      `${name} learns choices of paths, but ${reason}. Choose from: ${CHANNEL_STRATEGIES.join(', ')}.`,
    );
  }
  if (!hasChoices && decisions !== 'channels')
    throw new InputError(`--decisions is ${decisions}, but ${reason}. Leave it out.`);
  if (decides.includes(decisions)) return decisions;
  const others = STRATEGY_NAMES.filter((each) => STRATEGIES[each].decides.includes(decisions));
  throw new InputError(
    `${name} cannot decide ${KINDS[decisions]}. For --decisions ${decisions}, choose from: ${others.join(', ')}.`,
  );
}

/** An option of another strategy only gets a warning, so that one config serves them all. */
export function checkTuning(
  name: string,
  entry: StrategyEntry,
  request: Request,
  onProgress: OnProgress,
): void {
  const { options = {}, leastSamples = 1, ranking } = entry;
  if ((request.samples ?? leastSamples) < leastSamples)
    throw new InputError(`${name} compares architectures, so --samples must be ${leastSamples} or more.`);
  if (request.repair === false && (ranking || request.sparsity))
    throw new InputError(
      `--no-repair keeps what a search has learned, but with ${ranking ? name : '--sparsity'} the last cut is all that reaches the target.`,
    );
  for (const [option, schema] of Object.entries(strategyOptions)) {
    const value: unknown = Reflect.get(request, option);
    if (value !== undefined && value !== defaultOf(schema) && !(option in options))
      onProgress({ type: 'warning', message: `--${kebabCase(option)} has no effect on ${name}.` });
  }
}

export function pair(name: StrategyName, graph: Graph, request: Request, onProgress: OnProgress): Pairing {
  const entry = STRATEGIES[name];
  const decisions = decisionsFor(name, graph, request);
  if (decisions === 'both' && graph.parts)
    throw new InputError(
      `${graph.name} learns its widths as choices, so ${name} has no channels to decide beside them. Give --decisions choices with a strategy that takes it, or --space mbconv.`,
    );
  const supernet = decisions === 'channels' ? undefined : (entry.narrowed?.(graph) ?? graph);
  if (
    entry.narrowed &&
    decisions === 'choices' &&
    supernet!.decisions.every(({ options }) => options.length < 2)
  )
    throw new InputError(
      `${name} decides between a block and its skip, but no choice of ${graph.name} has one.`,
    );
  checkTuning(name, entry, request, onProgress);
  const { rule, gates, ranking } = entry;
  return {
    strategy: { rule, gates: decisions === 'choices' ? undefined : gates, ranking },
    decisions,
    supernet,
  };
}
