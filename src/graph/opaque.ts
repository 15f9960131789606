/** Where opaque nodes cut the layers before them off from the gradient of the outputs. */
import { cached } from '../support/cached.js';
import { allOps, type Graph, type OpNode } from './ir.js';
import { operandsOf } from './ops.js';
import { trainedInputs } from './weights.js';

export interface Barrier {
  node: OpNode<'Opaque'>;
  /** Its input that trained layers compute. */
  slot: number;
}

export const barriersOf = cached((graph: Graph): Barrier[] => {
  const trained = new Set<string>();
  return allOps(graph).flatMap((node): Barrier[] => {
    if (node.op === 'Opaque')
      return node.inputs.flatMap((name, slot) => (trained.has(name) ? { node, slot } : []));
    if (trainedInputs(node).length > 0 || operandsOf(node).some((name) => trained.has(name)))
      trained.add(node.outputs[0]);
    return [];
  });
});
