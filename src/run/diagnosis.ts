/** What a run records and says of how its search went. */
import type { Graph } from '../graph/ir.js';
import { concernsOf, entropyOf, formatEntropy, namedProbabilities, openShares } from '../search/beliefs.js';
import { beliefsOf, initialSearchState, openGates, type Search, type SearchState } from '../search/loop.js';
import type { OnProgress } from '../support/progress.js';
import type { Epoch } from './checkpoint.js';

/** A search that ends above this multiple of the cost it aimed at has left most of the cut undone. */
const HEAVY_LOAD = 1.25;

/** What the history keeps of the decisions. */
export function recordOf(search: Search, graph: Graph, state: SearchState): Partial<Epoch> {
  const [beliefs, open] = [beliefsOf(search.strategy, state), openGates(search, state)];
  const hasChoices = beliefs.choices.length > 0;
  return {
    lambda: state.controller.lambda,
    ...(hasChoices && { probabilities: namedProbabilities(graph, beliefs.choices) }),
    ...(open && { openShares: openShares(search.gating!, open.values) }),
    ...((hasChoices || open) && { entropy: entropyOf(beliefs) }),
  };
}

/** Says how sure the search became, and warns if it has learned little of use. */
export function diagnose(search: Search, graph: Graph, state: SearchState, onProgress: OnProgress): void {
  const first = beliefsOf(search.strategy, initialSearchState(search, graph));
  const [start, end] = [
    { ...first, gates: state.gates?.starts ?? first.gates },
    beliefsOf(search.strategy, state),
  ];
  const [before, after] = [start, end].map(entropyOf);
  const kinds = Object.keys(after).join(' and ');
  if (!kinds) return;
  const note = `The entropy of the ${kinds} went from ${formatEntropy(before)} to ${formatEntropy(after)}; 0 is certain, and 1 a guess.`;
  onProgress({ type: 'note', message: note });
  const concerns = concernsOf(graph, start, end);
  const { load } = search.pricing(end.choices, openGates(search, state)?.values);
  if (search.settings.lambda === undefined && load > HEAVY_LOAD)
    concerns.push(
      `The search ended at ${load.toFixed(1)} times the cost that it aimed at, so much of the cut is not learned. Raise --search-epochs, or choose another --strategy.`,
    );
  for (const message of concerns) onProgress({ type: 'warning', message });
}
