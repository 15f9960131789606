/**
 * The partition of all architectures of a space at once, where connections are learned. There a sum or an activation
 * joins the layer before it in some architectures, and is a kernel of its own in others. This follows `partition.ts`
 * for graphs whose only pointwise op of two operands is a sum of feature maps.
 */
import { NEVER, type Condition } from '../graph/conditions.js';
import { allOps, type Graph, type OpNode } from '../graph/ir.js';
import { livenessOf } from '../graph/liveness.js';
import { hasTrait, onnxHas } from '../graph/ops.js';
import { dataflowOf, type Dataflow } from '../graph/twins.js';

/** Ops that make one kernel in the architectures of `when`. Each reads the one before it directly. */
export interface Run {
  nodes: OpNode[];
  when: Condition;
}

/** By value: the ops that read it, and where each does. */
function readersOf(space: Graph, { computed, sourcesOf }: Dataflow): Map<string, Map<OpNode, Condition>> {
  const { conditions } = livenessOf(space);
  const readers = new Map<string, Map<OpNode, Condition>>();
  for (const [node, runs] of computed) {
    for (const input of node.inputs.filter((name) => !Object.hasOwn(space.weights, name))) {
      for (const [source, when] of sourcesOf(input)) {
        if (!readers.has(source)) readers.set(source, new Map());
        conditions.include(readers.get(source)!, node, conditions.and(when, runs));
      }
    }
  }
  return readers;
}

/** The ops of spaces have the names that ONNX has for them. */
const isLayer = ({ op }: OpNode): boolean => onnxHas(op, 'layer');

export function possibleRuns(space: Graph): Run[] {
  const { conditions } = livenessOf(space);
  const dataflow = dataflowOf(space);
  const readers = readersOf(space, dataflow);
  /** Where an op has joined an earlier one. */
  const taken = new Map<OpNode, Condition>();
  const runs: Run[] = [];

  /**
   * The forms of `node` after the ops `before`. A sum is another kernel where it adds a value to itself, or to what
   * the first of those ops reads, than where it adds some other value.
   */
  function formsOf(node: OpNode, when: Condition, before: OpNode[] = []): [OpNode, Condition][] {
    const previous = before.at(-1)?.outputs[0] ?? node.inputs[0];
    if (node.op !== 'Add') return [[{ ...node, inputs: node.inputs.with(0, previous) }, when]];
    const isTwice = dataflow.whereSame(node.inputs[0], node.inputs[1]);
    const other = node.inputs.findLast((name) => name !== previous) ?? previous;
    const read = before.at(0)?.inputs[0] ?? previous;
    const isResidual = before.length > 0 ? dataflow.whereSame(other, read) : NEVER;
    const isOnce = conditions.without(when, isTwice);
    return [
      [{ ...node, inputs: [previous, other] }, conditions.without(isOnce, isResidual)],
      [{ ...node, inputs: [previous, read] }, conditions.and(isOnce, isResidual)],
      [{ ...node, inputs: [previous, previous] }, conditions.and(when, isTwice)],
    ];
  }

  function grow(nodes: OpNode[], when: Condition): void {
    if (when === NEVER) return;
    const [result] = nodes.at(-1)!.outputs;
    const leads = isLayer(nodes[0]) || hasTrait(nodes[0], 'fuses');
    const own = leads && !space.outputs.includes(result) ? [...(readers.get(result) ?? [])] : [];
    let rest = when;
    for (const [next, reads] of own) {
      if (!hasTrait(next, 'fuses') || (next.op === 'Add' && nodes.some(({ op }) => op === 'Add'))) continue;
      const others = conditions.any(own.flatMap(([reader, also]) => (reader === next ? [] : also)));
      const before = taken.get(next) ?? NEVER;
      const joins = conditions.without(conditions.and(when, conditions.without(reads, others)), before);
      taken.set(next, conditions.or(before, joins));
      rest = conditions.without(rest, joins);
      for (const [form, where] of formsOf(next, joins, nodes)) grow([...nodes, form], where);
    }
    if (rest !== NEVER) runs.push({ nodes, when: rest });
  }

  const ops = allOps(space);
  for (const head of [...ops.filter(isLayer), ...ops.filter((node) => !isLayer(node))]) {
    const when = conditions.without(dataflow.computed.get(head)!, taken.get(head) ?? NEVER);
    for (const [form, where] of formsOf(head, when)) grow([form], where);
  }
  return runs;
}
