/** For a supernet that learns its connections: in which architectures each op runs. */
import { cached } from '../support/cached.js';
import { ALWAYS, Conditions, NEVER, type Condition } from './conditions.js';
import type { ChoiceNode, Graph, Node } from './ir.js';

export interface Liveness {
  conditions: Conditions;
  /** By value: where an output depends on it. */
  needed: Map<string, Condition>;
  /** Where a choice takes this candidate. */
  picks: (choice: ChoiceNode, option: number) => Condition;
}

function findLiveness({ nodes, outputs, decisions, wiring }: Graph): Liveness {
  const conditions = new Conditions(decisions.map(({ options }) => options.length));
  const indices = new Map(decisions.map(({ name }, index) => [name, index]));
  const takes = (decision: string, option: number): Condition =>
    conditions.takes(indices.get(decision)!, option);
  const implied = new Map(
    wiring?.implied.map(({ name, unless }) => {
      const first = conditions.any(unless.map(({ decision, option }) => takes(decision, option)));
      return [name, [first, conditions.not(first)]];
    }),
  );
  const picks = ({ decision }: ChoiceNode, option: number): Condition =>
    implied.get(decision)?.[option] ?? takes(decision, option);

  const needed = new Map(outputs.map((name) => [name, ALWAYS]));
  function visit(node: Node): void {
    const when = needed.get(node.outputs[0]) ?? NEVER;
    needed.set(node.outputs[0], when);
    if (node.op !== 'Choice') return node.inputs.forEach((name) => conditions.include(needed, name, when));
    node.candidates.forEach((candidate, option) => {
      conditions.include(needed, candidate.output, conditions.and(when, picks(node, option)));
      candidate.nodes.toReversed().forEach(visit);
    });
  }
  nodes.toReversed().forEach(visit);
  return { conditions, needed, picks };
}

export const livenessOf = cached(findLiveness);
