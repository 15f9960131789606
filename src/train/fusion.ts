/** Which activations run inside the batch norm before them. Free of tfjs, so that memory can be planned first. */
import type { Bounds } from '../backend/normalise.js';
import { outerValues, type Candidate, type Graph, type Node } from '../graph/ir.js';

export function boundsOf(node: Node | undefined): Bounds | undefined {
  if (node?.op === 'Clip') return [node.attributes.min, node.attributes.max];
  return node?.op === 'Relu' ? [0, Infinity] : undefined;
}

function readsOf(node: Node): string[] {
  return node.op === 'Choice' ? node.candidates.flatMap(outerValues) : node.inputs;
}

/** A list of nodes and the values wanted from it: a graph, or one candidate. */
export type Block = Graph | Candidate;

const fusions = new WeakMap<Block, Map<Node, Node>>();

/** The activations that batch norms take over: each is the only reader of the norm just before it. */
export function fusedActivations(block: Block): Map<Node, Node> {
  let fused = fusions.get(block);
  if (!fused) {
    const nodes: Node[] = block.nodes;
    const reads = [...nodes.flatMap(readsOf), ...('output' in block ? [block.output] : block.outputs)];
    fused = new Map();
    for (const [index, node] of nodes.entries()) {
      const [next, [output]] = [nodes[index + 1], node.outputs];
      if (node.op !== 'BatchNormalization' || !boundsOf(next) || readsOf(next)[0] !== output) continue;
      if (reads.indexOf(output) === reads.lastIndexOf(output)) fused.set(node, next);
    }
    fusions.set(block, fused);
  }
  return fused;
}
