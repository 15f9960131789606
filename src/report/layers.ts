/** A network as people read it: one row for each kernel. */
import type { Network, OpNode } from '../graph/ir.js';
import { formatShape, opMacs } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { countParameters } from '../graph/weights.js';
import { flowOf, kernelsFor } from '../latency/kernels.js';
import { resultsOf } from '../onnx/nodes.js';
import type { Profile } from '../runtime/profile.js';
import { sum } from '../support/numbers.js';

export interface Layer {
  name: string;
  key: string;
  output: string;
  params: number;
  macs: number;
}

export function layersOf(
  graph: Network,
  profile: Pick<Profile, 'batch' | 'precision'> = { batch: 1, precision: 'float32' },
): Layer[] {
  const shapeOf = inferShapes(graph);
  const writers = new Map(graph.nodes.map((node) => [node.outputs[0], node]));
  const macsOf = (node: OpNode): number => opMacs(node, node.inputs.map(shapeOf), shapeOf(node.outputs[0]));
  return kernelsFor(flowOf(graph, profile.batch), profile).map(({ key, head, nodes: parts }) => {
    const nodes = parts.flatMap(resultsOf).flatMap((name) => writers.get(name) ?? []);
    const last = nodes.at(-1);
    return {
      name: (head.name || resultsOf(head)[0]).replace(/(?<=.)\/(Conv|Gemm)$/, ''),
      key,
      output: last ? formatShape(shapeOf(last.outputs[0]).slice(1)) : '',
      params: countParameters({ ...graph, nodes }),
      macs: sum(nodes.map(macsOf)),
    };
  });
}
