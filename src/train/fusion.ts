/** Which nodes run inside the node before them. Free of tfjs, so that memory can be planned first. */
import type { Bounds } from '../backend/ops.js';
import { outerValues, type Candidate, type Graph, type Node } from '../graph/ir.js';
import { biasSlot, operandsOf } from '../graph/ops.js';
import { cached } from '../support/cached.js';
import { grouped } from '../support/numbers.js';

export function boundsOf(node: Node | undefined): Bounds | undefined {
  if (node?.op === 'Clip') return [node.attributes.min, node.attributes.max];
  return node?.op === 'Relu' ? [0, Infinity] : undefined;
}

function readsOf(node: Node): string[] {
  return node.op === 'Choice' ? node.candidates.flatMap(outerValues) : operandsOf(node);
}

/** A list of nodes and the values wanted from it: a graph, or one candidate. */
export type Block = Graph | Candidate;

/** Finds for each node the next one, where that is the only reader of its result. */
function soleFollowers(block: Block): Map<Node, Node> {
  const nodes: Node[] = block.nodes;
  const reads = [...nodes.flatMap(readsOf), ...('output' in block ? [block.output] : block.outputs)];
  const readers = grouped(reads, (name) => name);
  const followers = new Map<Node, Node>();
  nodes.slice(1).forEach((next, index) => {
    const [output] = nodes[index].outputs;
    if (readsOf(next)[0] === output && readers.get(output)!.length === 1) followers.set(nodes[index], next);
  });
  return followers;
}

function takesActivation(node: Node): boolean {
  const hasBias = node.op !== 'Choice' && node.inputs[biasSlot(node)] !== undefined;
  return hasBias || node.op === 'BatchNormalization' || node.op === 'Add';
}

/** The activations that batch norms, biases and sums take over: each is the only reader of the node just before it. */
export const fusedActivations = cached(
  (block: Block): Map<Node, Node> =>
    new Map([...soleFollowers(block)].filter(([node, next]) => takesActivation(node) && boundsOf(next))),
);
