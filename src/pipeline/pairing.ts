/** Pairs a strategy with the decisions of a run, and refuses up front what it cannot decide. */
import type { Graph } from '../graph/ir.js';
import { CHANNEL_STRATEGIES, STRATEGIES, STRATEGY_NAMES, type StrategyName } from '../search/registry.js';
import type { Decisions, Strategy, Tuning } from '../search/strategy.js';
import { InputError } from '../support/errors.js';
import type { OnProgress } from '../support/progress.js';
import { kebabCase } from './options.js';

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
  const others = (kind: Decisions): string =>
    STRATEGY_NAMES.filter((each) => STRATEGIES[each].decides.includes(kind)).join(', ');
  if (decisions && !decides.includes(decisions))
    throw new InputError(
      `${name} cannot decide ${KINDS[decisions]}. For --decisions ${decisions}, choose from: ${others(decisions)}.`,
    );
  const wanted = decisions ? [decisions] : decides;
  if (graph.decisions.length > 0 && !sparsity) return wanted[0];
  if (wanted.includes('channels')) return 'channels';
  const reason = sparsity
    ? '--sparsity is about single weights'
    : `${graph.name} has only channels to decide`;
  throw new InputError(
    decisions
      ? `--decisions is ${decisions}, but ${reason}. Leave it out.`
      : `${name} learns choices of paths, but ${reason}. Choose from: ${CHANNEL_STRATEGIES.join(', ')}.`,
  );
}

/** An option of another strategy only gets a warning, so that one config serves them all. */
function checkTuning(name: StrategyName, request: Request, onProgress: OnProgress): void {
  const { reads = [], leastSamples = 1, ranking } = STRATEGIES[name];
  if ((request.samples ?? leastSamples) < leastSamples)
    throw new InputError(`${name} compares architectures, so --samples must be ${leastSamples} or more.`);
  if (request.repair === false && (ranking || request.sparsity))
    throw new InputError(
      `--no-repair keeps what a search has learned, but with ${ranking ? name : '--sparsity'} the last cut is all that reaches the target.`,
    );
  const known = new Set(STRATEGY_NAMES.flatMap((each) => STRATEGIES[each].reads ?? []));
  // --paths has a default, and so is always there.
  for (const option of known) {
    if (option !== 'paths' && request[option] !== undefined && !reads.includes(option))
      onProgress({ type: 'warning', message: `--${kebabCase(option)} has no effect on ${name}.` });
  }
}

export function pair(name: StrategyName, graph: Graph, request: Request, onProgress: OnProgress): Pairing {
  const method = STRATEGIES[name];
  const decisions = decisionsFor(name, graph, request);
  const supernet = decisions === 'channels' ? undefined : (method.narrowed?.(graph) ?? graph);
  if (
    method.narrowed &&
    decisions === 'choices' &&
    supernet!.decisions.every(({ options }) => options.length < 2)
  )
    throw new InputError(
      `${name} decides between a block and its skip, but no choice of ${graph.name} has one.`,
    );
  checkTuning(name, request, onProgress);
  const { rule, gates, ranking } = method;
  return {
    strategy: { rule, gates: decisions === 'choices' ? undefined : gates, ranking },
    decisions,
    supernet,
  };
}
