/** For a supernet that learns its connections: in which architectures each op runs, and what it reads there. */
import { ALWAYS, Conditions, NEVER, type Condition } from './conditions.js';
import type { ChoiceNode, Graph, Node } from './ir.js';

export interface Liveness {
  conditions: Conditions;
  /** By value: where an output depends on it. */
  needed: Map<string, Condition>;
  /** The inputs and results of ops that a value can stand for, once the choices are gone, and where it does. */
  sourcesOf: (value: string) => Map<string, Condition>;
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
  const widen = (sets: Map<string, Condition>, name: string, when: Condition): void =>
    void sets.set(name, conditions.or(sets.get(name) ?? NEVER, when));

  const needed = new Map(outputs.map((name) => [name, ALWAYS]));
  function visit(node: Node): void {
    const when = needed.get(node.outputs[0]) ?? NEVER;
    needed.set(node.outputs[0], when);
    if (node.op !== 'Choice') return node.inputs.forEach((name) => widen(needed, name, when));
    node.candidates.forEach((candidate, option) => {
      widen(needed, candidate.output, conditions.and(when, picks(node, option)));
      candidate.nodes.toReversed().forEach(visit);
    });
  }
  nodes.toReversed().forEach(visit);

  const sources = new Map<string, Map<string, Condition>>();
  const sourcesOf: Liveness['sourcesOf'] = (value) => sources.get(value) ?? new Map([[value, ALWAYS]]);
  for (const node of nodes.filter((each) => each.op === 'Choice')) {
    const own = new Map<string, Condition>();
    node.candidates.forEach(({ output }, option) => {
      for (const [source, when] of sourcesOf(output))
        widen(own, source, conditions.and(when, picks(node, option)));
    });
    sources.set(node.outputs[0], own);
  }
  return { conditions, needed, sourcesOf };
}

const found = new WeakMap<Graph, Liveness>();

export function livenessOf(graph: Graph): Liveness {
  if (!found.has(graph)) found.set(graph, findLiveness(graph));
  return found.get(graph)!;
}
