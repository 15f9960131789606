/** Candidates that compute nothing: the skip of a block, or the sources of a learned connection. */
import type { ChoiceNode, Graph } from '../graph/ir.js';
import { withUsedWeights } from '../graph/weights.js';
import { InputError } from '../support/errors.js';
import { argMax, range, sum } from '../support/numbers.js';
import { countedCost, fullWidths } from './cost.js';

/** By decision, its nodes. */
export function choicesOf({ nodes, decisions }: Graph): ChoiceNode[][] {
  const choices = nodes.filter((node) => node.op === 'Choice');
  return decisions.map(({ name }) => choices.filter(({ decision }) => decision === name));
}

/** By decision, the options that have no ops in one of its nodes. */
function emptyOptions(graph: Graph): number[][] {
  return choicesOf(graph).map((nodes, decision) =>
    range(graph.decisions[decision].options.length).filter((option) =>
      nodes.some(({ candidates }) => candidates[option].nodes.length === 0),
    ),
  );
}

/** By decision, the one option that passes a value on where the others compute. */
export function skipsOf(graph: Graph): (number | undefined)[] {
  return emptyOptions(graph).map((empty, decision) =>
    empty.length === 1 && graph.decisions[decision].options.length > 1 ? empty[0] : undefined,
  );
}

/** Refuses a space that learns which of several values a layer reads. */
export function refuseConnections(space: Graph, reason: string): void {
  const connection = space.decisions[emptyOptions(space).findIndex(({ length }) => length > 1)];
  if (connection)
    throw new InputError(
      `${reason}, but ${space.name} learns connections, such as "${connection.name}". Choose another --strategy, or --decisions channels.`,
    );
}

/** By decision and option: the MACs of its own candidates, where they run. */
function macsOfOptions(space: Graph): number[][] {
  const full = fullWidths(space);
  const macs = new Map(countedCost(space, 'macs').terms.map((term) => [term.output, term.at(full)!]));
  return choicesOf(space).map((choices, decision) =>
    space.decisions[decision].options.map((_, option) =>
      sum(
        choices
          .flatMap(({ candidates }) => candidates[option].nodes)
          .map(({ outputs }) => macs.get(outputs[0]) ?? 0),
      ),
    ),
  );
}

/** The supernet with two options at most in each choice: of more, the largest and any skip. */
export function binaryChoices(space: Graph): Graph {
  refuseConnections(space, 'arm decides between a block and its skip');
  const macs = macsOfOptions(space);
  const skips = skipsOf(space);
  const kept = new Map(
    space.decisions.map(({ name, options }, decision) => {
      const largest = argMax(
        macs[decision].map((count, option) => (option === skips[decision] ? -1 : count)),
      );
      return [
        name,
        (_: unknown, option: number) => options.length <= 2 || [largest, skips[decision]].includes(option),
      ];
    }),
  );
  return withUsedWeights({
    ...space,
    nodes: space.nodes.map((node) =>
      node.op === 'Choice' ? { ...node, candidates: node.candidates.filter(kept.get(node.decision)!) } : node,
    ),
    decisions: space.decisions.map((each) => ({
      ...each,
      options: each.options.filter(kept.get(each.name)!),
    })),
  });
}
