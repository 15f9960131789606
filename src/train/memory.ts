import type { Graph, OpNode } from '../graph/ir.js';
import { inferShapes } from '../graph/shapes.js';
import { product, sum } from '../support/numbers.js';

/** WebAssembly's 4 GB, less a tenth for scratch space and the gaps between blocks. */
const USABLE_BYTES = 0.9 * 2 ** 32;
/** A weight, its gradient, and the optimiser's two slots at most. */
const BYTES_PER_WEIGHT = 4 * 4;
/** A value and its gradient, both held until the step ends. */
const BYTES_PER_VALUE = 2 * 4;

/** The largest batch with which every path of `graph` can be trained on the built-in backend. */
export function largestBuiltinBatch(graph: Graph): number {
  const shapeOf = inferShapes(graph);
  const values = (nodes: OpNode[]): number =>
    sum(
      nodes.map(({ op, outputs }, index) => {
        const isFused = (op === 'Clip' || op === 'Relu') && nodes[index - 1]?.op === 'BatchNormalization';
        return isFused ? 0 : product(shapeOf(outputs[0]));
      }),
    );
  const choices = graph.nodes
    .filter((node) => node.op === 'Choice')
    .map(({ candidates }) => Math.max(...candidates.map(({ nodes }) => values(nodes))));
  const perImage = sum([
    ...graph.inputs.map(({ shape }) => product(shape)),
    values(graph.nodes.filter((node) => node.op !== 'Choice')),
    ...choices,
  ]);
  const weights = sum(Object.values(graph.weights).map(product));
  return Math.floor((USABLE_BYTES - BYTES_PER_WEIGHT * weights) / (BYTES_PER_VALUE * perImage));
}
