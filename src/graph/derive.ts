import type { Random } from '../support/random.js';
import type { Masks } from './channels.js';
import { cutChannels } from './cut.js';
import type { Assignment, Graph, Model, Network, Path, Weights } from './ir.js';
import { pickPath, withPublicNames } from './pick.js';
import { inferShapes } from './shapes.js';
import { weightsFor, withUsedWeights } from './weights.js';

function networkOf(graph: Graph, path: Path, weights = graph.weights): Network {
  const network = withUsedWeights({ ...graph, nodes: withPublicNames(graph, path), weights, decisions: [] });
  delete network.wiring;
  delete network.parts;
  delete network.extents;
  delete network.isPositional;
  inferShapes(network);
  return network;
}

/** Replaces every choice by the candidate that `assignment` picks, and keeps only the channels in `masks`. */
export function deriveGraph(graph: Graph, assignment: Assignment = {}, masks?: Masks): Network {
  if (!masks) return networkOf(graph, pickPath(graph, assignment));
  const cut = cutChannels(graph, assignment, masks);
  return networkOf(graph, cut, cut.shapes);
}

/** The same network with the weights that it inherits, so that it computes what the masked supernet does. */
export function derive(graph: Graph, weights: Weights, assignment: Assignment, masks?: Masks): Model {
  const network = deriveGraph(graph, assignment, masks);
  const inherited = masks ? cutChannels(graph, assignment, masks).weightsFrom(weights) : weights;
  return { graph: network, weights: weightsFor(network, inherited) };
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
