/**
 * Candidates as the experts of a mixture. An expert's output is scaled through the weights of its last layer: that
 * leaves a residual connection whole, costs nothing for each pixel, and can be folded in exactly.
 */
import { outerValues, type Candidate, type ChoiceNode, type Graph, type OpNode } from '../graph/ir.js';
import { hasTrait, sameShape } from '../graph/ops.js';
import { inferShapes } from '../graph/shapes.js';
import { trainedInputs } from '../graph/weights.js';
import { cached } from '../support/cached.js';
import { range } from '../support/numbers.js';
import { choicesOf } from './skips.js';

export interface Expert {
  /** For each node of the decision: its name, and the weights that scale what this candidate adds there. */
  sites: { choice: string; weights: string[] }[];
  /** Those weights do not take it to the origin, or it has none, so its output itself is scaled about the origin. */
  scalesOutput: boolean;
}

/** The layer that a candidate's output is in proportion to, if any, and the outer values that are added after it. */
function endOf(candidate: Candidate): { layer?: OpNode; added: string[] } {
  const outer = outerValues(candidate);
  const added: string[] = [];
  for (let value = candidate.output; ;) {
    const node = candidate.nodes.find(({ outputs }) => outputs[0] === value);
    if (!node || hasTrait(node, 'affine')) return { layer: node, added };
    const own = node.inputs.filter((name) => !outer.includes(name));
    if (own.length !== 1 || !(node.op === 'Add' || hasTrait(node, 'keepsZero'))) return { added };
    if (node.op === 'Add') added.push(...node.inputs.filter((name) => outer.includes(name)));
    [value] = own;
  }
}

/** A factor that was folded into weights which a rival runs too would reach that rival. */
function ownLastLayer(candidates: Candidate[], own: Candidate): OpNode | undefined {
  const { layer } = endOf(own);
  const others = candidates.filter((other) => other !== own).flatMap(outerValues);
  return layer && trainedInputs(layer).some((name) => others.includes(name)) ? undefined : layer;
}

/**
 * By the result of a choice: the value that its residual candidates add to. The estimate of each expert's worth is
 * the change in the loss since a scale of 0, so rivals can be compared only if all give the same there.
 */
export const originsOf = cached((graph: Graph): Map<string, string> => {
  const shapeOf = inferShapes(graph);
  return new Map(
    choicesOf(graph)
      .flat()
      .flatMap(({ candidates, outputs: [result] }) => {
        const origin = candidates
          .flatMap((candidate) => endOf(candidate).added)
          .find((name) => !Object.hasOwn(graph.weights, name) && sameShape(shapeOf(name), shapeOf(result)));
        return origin ? [[result, origin] as const] : [];
      }),
  );
});

/** By decision and option. */
export const expertsOf = cached((graph: Graph): Expert[][] =>
  choicesOf(graph).map((nodes, decision) =>
    range(graph.decisions[decision].options.length).map((option): Expert => {
      const originOf = ({ outputs }: ChoiceNode): string => originsOf(graph).get(outputs[0]) ?? '';
      // A skip beside residual blocks adds nothing.
      const adding = nodes.filter((node) => node.candidates[option].output !== originOf(node));
      const layers = adding.flatMap(({ candidates }) => ownLastLayer(candidates, candidates[option]) ?? []);
      if (layers.length < adding.length) return { sites: [], scalesOutput: true };
      const sites = layers.map((layer, index) => ({
        choice: adding[index].name,
        weights: trainedInputs(layer),
      }));
      const scalesOutput = adding.some(
        (node) => endOf(node.candidates[option]).added.join() !== originOf(node),
      );
      return { sites, scalesOutput };
    }),
  ),
);

/** A weight in the ONNX layout, with each output channel times its factor. */
export function scaledOutputs(values: Float32Array, factors: Float32Array): Float32Array {
  const inner = values.length / factors.length;
  return values.map((value, index) => value * factors[Math.floor(index / inner)]);
}
