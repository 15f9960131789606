/** Finds the outputs that give the number of the best class in place of the scores. */
import { allOps, type Graph } from '../graph/ir.js';
import { onnxHas } from '../graph/ops/traits.js';
import type { OnnxFile } from '../onnx/file.js';
import { opOf } from '../onnx/nodes.js';

interface Step {
  type: string;
  inputs: string[];
  outputs: string[];
}

function isRank(name: string, steps: Step[]): boolean {
  const step = steps.find(({ outputs }) => outputs.includes(name));
  if (!step) return false;
  const { type, inputs, outputs } = step;
  if (type === 'ArgMax' || type === 'ArgMin' || (type === 'TopK' && name === outputs[1])) return true;
  const isKept = type === 'Cast' || onnxHas(type, 'passes') || onnxHas(type, 'rearranges');
  return isKept && isRank(inputs[0], steps);
}

/** Whether the first output is the place of a best score, as it is or in another type or shape. */
export function graphGivesRank(graph: Graph): boolean {
  const steps = allOps(graph).map((node) => ({
    ...node,
    type: node.op === 'Opaque' ? node.attributes.type : node.op,
  }));
  return isRank(graph.outputs[0], steps);
}

export function fileGivesRank({ graph }: OnnxFile, output: string): boolean {
  return isRank(
    output,
    graph.node!.map((node) => ({ type: opOf(node), inputs: node.input!, outputs: node.output! })),
  );
}
