import type { Graph } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { product, sum } from '../support/numbers.js';
import { fusedActivations, type Block } from './fusion.js';

/** WebAssembly's 4 GB, less a tenth for scratch space and the gaps between blocks. */
const USABLE_BYTES = 0.9 * 2 ** 32;
/** A weight, its gradient, and the optimiser's two slots at most. */
const BYTES_PER_WEIGHT = 4 * 4;
/** A value and its gradient, both held until the step ends. */
const BYTES_PER_VALUE = 2 * 4;

/** The largest batch with which every path of `graph` can be trained on the built-in backend. */
export function largestBuiltinBatch(graph: Graph): number {
  const shapeOf = inferShapes(graph);
  function values(block: Block): number {
    const fused = fusedActivations(block);
    const sizes = block.nodes.map((node) => {
      if (node.op === 'Choice') return Math.max(...node.candidates.map(values));
      return fused.has(node) ? 0 : product(shapeOf(node.outputs[0]));
    });
    return sum(sizes);
  }
  const perImage = sum(graph.inputs.map(({ shape }) => product(shape))) + values(graph);
  const weights = sum(Object.values(graph.weights).map(product));
  return Math.floor((USABLE_BYTES - BYTES_PER_WEIGHT * weights) / (BYTES_PER_VALUE * perImage));
}
