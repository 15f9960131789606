import type { Random } from '../support/random.js';
import type { Assignment, Graph, Model, Network, OpNode, Weights } from './ir.js';
import { inferShapes } from './shapes.js';
import { weightsFor, withUsedWeights } from './weights.js';

/** Replaces every choice by the candidate that `assignment` picks. */
export function deriveGraph(graph: Graph, assignment: Assignment = {}): Network {
  const aliases = new Map<string, string>();
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const picked: OpNode[] = [];
  for (const node of graph.nodes) {
    if (node.op !== 'Choice') {
      picked.push(node);
      continue;
    }
    const candidate = node.candidates[assignment[node.decision]];
    if (!candidate) {
      throw new Error(
        `Decision "${node.decision}" takes 0 to ${node.candidates.length - 1}, not ${assignment[node.decision]}.`,
      );
    }
    picked.push(...candidate.nodes);
    aliases.set(node.outputs[0], resolve(candidate.output));
  }

  // A graph output keeps its name even where a choice produced it.
  const publicNames = new Map(graph.outputs.map((name) => [resolve(name), name]));
  const rename = (name: string): string => publicNames.get(resolve(name)) ?? resolve(name);
  const nodes = picked.map((node) => ({
    ...node,
    inputs: node.inputs.map(rename),
    outputs: node.outputs.map(rename),
  }));
  const network = withUsedWeights({ ...graph, nodes, decisions: [] });
  inferShapes(network);
  return network;
}

/** The network that `assignment` picks, with the weights it inherits from the supernet. */
export function derive(graph: Graph, weights: Weights, assignment: Assignment): Model {
  const network = deriveGraph(graph, assignment);
  return { graph: network, weights: weightsFor(network, weights) };
}

/** Builds an assignment from the option that `pick` returns for each decision in turn. */
export function assign(graph: Graph, pick: (index: number, options: string[]) => number): Assignment {
  return Object.fromEntries(graph.decisions.map(({ name, options }, index) => [name, pick(index, options)]));
}

export function randomAssignment(graph: Graph, random: Random): Assignment {
  return assign(graph, (_, options) => random.below(options.length));
}

/** An assignment in words: `{ block1: 'k5e3' }`. */
export function describeAssignment(graph: Graph, assignment: Assignment): Record<string, string> {
  return Object.fromEntries(graph.decisions.map(({ name, options }) => [name, options[assignment[name]]]));
}
