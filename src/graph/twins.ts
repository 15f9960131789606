/**
 * Learned connections can apply one pool to the same value twice. Runtimes compute such twins once, so a derived
 * network holds only the first, and only the first is priced. Twin sums are left to the runtime: each makes further
 * nodes equal, and the conditions for that outgrow any diagram.
 */
import { ALWAYS, NEVER, type Condition } from './conditions.js';
import type { Graph, Node, OpNode, Path } from './ir.js';
import { livenessOf } from './liveness.js';
import { hasTrait } from './ops.js';

/** What twins share apart from their input. Undefined for an op that is no pool. */
function formOf(node: OpNode): string | undefined {
  return hasTrait(node, 'pool') ? JSON.stringify([node.op, node.attributes]) : undefined;
}

export function withoutTwins({ nodes, results }: Path): Path {
  const [firsts, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const kept = nodes.flatMap((original) => {
    const node = { ...original, inputs: original.inputs.map(resolve) };
    const form = formOf(node);
    if (form === undefined) return node;
    const key = form + node.inputs[0];
    const first = firsts.get(key);
    if (first === undefined) firsts.set(key, node.outputs[0]);
    else aliases.set(node.outputs[0], first);
    return first === undefined ? node : [];
  });
  return { nodes: kept, results: results.map(resolve) };
}

/** The derived networks of a supernet, all at once. */
export interface Dataflow {
  /** By op: where it is in the derived network. */
  computed: Map<OpNode, Condition>;
  /** The values of derived networks that a value can stand for, and where it does. */
  sourcesOf: (value: string) => Map<string, Condition>;
  /** Where two values stand for one. */
  whereSame: (a: string, b: string) => Condition;
}

export function dataflowOf(graph: Graph): Dataflow {
  const { conditions, needed, picks } = livenessOf(graph);
  const computed = new Map<OpNode, Condition>();
  const sources = new Map<string, Map<string, Condition>>();
  const byForm = new Map<string, OpNode[]>();
  function sourcesOf(value: string): Map<string, Condition> {
    if (!sources.has(value)) sources.set(value, new Map([[value, ALWAYS]]));
    return sources.get(value)!;
  }
  function whereSame(a: string, b: string): Condition {
    let same = NEVER;
    for (const [source, when] of sourcesOf(a))
      same = conditions.or(same, conditions.and(when, sourcesOf(b).get(source) ?? NEVER));
    return same;
  }

  function visitOp(node: OpNode): void {
    const [[result], form] = [node.outputs, formOf(node)];
    const own = new Map<string, Condition>();
    if (form !== undefined) {
      const earlier = byForm.get(form) ?? [];
      for (const other of earlier) {
        const same = whereSame(node.inputs[0], other.inputs[0]);
        conditions.include(own, other.outputs[0], conditions.and(same, computed.get(other)!));
      }
      byForm.set(form, [...earlier, node]);
    }
    const isFirst = conditions.not(conditions.any([...own.values()]));
    computed.set(node, conditions.and(isFirst, needed.get(result)!));
    sources.set(result, own.set(result, isFirst));
  }

  function visit(node: Node): void {
    if (node.op !== 'Choice') return visitOp(node);
    const own = new Map<string, Condition>();
    node.candidates.forEach(({ nodes, output }, option) => {
      nodes.forEach(visitOp);
      for (const [source, when] of sourcesOf(output))
        conditions.include(own, source, conditions.and(when, picks(node, option)));
    });
    sources.set(node.outputs[0], own);
  }
  graph.nodes.forEach(visit);
  return { computed, sourcesOf, whereSame };
}
