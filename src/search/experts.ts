/**
 * Candidates as the experts of a mixture. An expert's output is scaled through the weights of its last layer: that
 * leaves a residual connection whole, costs nothing for each pixel, and can be folded in exactly.
 */
import { outerValues, type Candidate, type Graph, type OpNode } from '../graph/ir.js';
import { hasTrait } from '../graph/ops.js';
import { trainedInputs } from '../graph/weights.js';
import { cached } from '../support/cached.js';
import { range } from '../support/numbers.js';
import { choicesOf } from './skips.js';

export interface Expert {
  /** For each node of the decision: its name, and the weights that scale what this candidate adds there. */
  sites: { choice: string; weights: string[] }[];
  /** It has no such layer, so its output itself is scaled. A skip beside residual blocks adds nothing, and has neither. */
  scalesOutput: boolean;
}

function lastLayer(candidate: Candidate): OpNode | undefined {
  const outer = outerValues(candidate);
  for (let value = candidate.output; ;) {
    const node = candidate.nodes.find(({ outputs }) => outputs[0] === value);
    if (!node || hasTrait(node, 'affine')) return node;
    const own = node.inputs.filter((name) => !outer.includes(name));
    if (own.length !== 1 || !(node.op === 'Add' || hasTrait(node, 'keepsZero'))) return undefined;
    [value] = own;
  }
}

/** A factor that was folded into weights which a rival runs too would reach that rival. */
function ownLastLayer(candidates: Candidate[], own: Candidate): OpNode | undefined {
  const layer = lastLayer(own);
  const others = candidates.filter((other) => other !== own).flatMap(outerValues);
  return layer && trainedInputs(layer).some((name) => others.includes(name)) ? undefined : layer;
}

function isSkipAmong(candidates: Candidate[], skip: Candidate): boolean {
  const addsIt = ({ nodes }: Candidate): boolean =>
    nodes.some(({ op, inputs }) => op === 'Add' && inputs.includes(skip.output));
  return skip.nodes.length === 0 && candidates.every((other) => other === skip || addsIt(other));
}

/** By decision and option. */
export const expertsOf = cached((graph: Graph): Expert[][] =>
  choicesOf(graph).map((nodes, decision) =>
    range(graph.decisions[decision].options.length).map((option): Expert => {
      const adding = nodes.filter(({ candidates }) => !isSkipAmong(candidates, candidates[option]));
      const layers = adding.flatMap(({ candidates }) => ownLastLayer(candidates, candidates[option]) ?? []);
      if (layers.length < adding.length) return { sites: [], scalesOutput: true };
      const sites = layers.map((layer, index) => ({
        choice: adding[index].name,
        weights: trainedInputs(layer),
      }));
      return { sites, scalesOutput: false };
    }),
  ),
);

/** A weight in the ONNX layout, with each output channel times its factor. */
export function scaledOutputs(values: Float32Array, factors: Float32Array): Float32Array {
  const inner = values.length / factors.length;
  return values.map((value, index) => value * factors[Math.floor(index / inner)]);
}
