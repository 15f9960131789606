/** Removes masked channels from a network and from its weights. */
import { product, range } from '../support/numbers.js';
import { absorbConstants, type Absorbed, type Edit } from './absorb.js';
import { channelsOf, widthsOf, type Channels, type Masks } from './channels.js';
import type { Assignment, Graph, Path, Shape, Weights } from './ir.js';
import { remainsOf, type Remains } from './remains.js';

export interface Cut extends Path {
  /** The shapes of the weights, unused ones included. */
  shapes: Record<string, Shape>;
  /** The weights that the nodes read, made from those of the whole graph, which are left as they are. */
  weightsFrom(weights: Weights): Weights;
}

function checkMasks({ name: graph }: Graph, { groups }: Channels, masks: Masks): void {
  if (masks.length !== groups.length) {
    throw new Error(`${graph} has ${groups.length} channel groups, but there are ${masks.length} masks.`);
  }
  groups.forEach(({ name, size }, group) => {
    const kept = masks[group];
    if (kept.every((gate, at) => Number.isInteger(gate) && gate > (kept[at - 1] ?? -1) && gate < size))
      return;
    throw new Error(`The mask of "${name}" must rise within 0 to ${size - 1}, but is [${kept.join(', ')}].`);
  });
}

/** Keeps some positions along an axis of `length`, each of which stands for a `run` of values. */
function gathered(values: Float32Array, length: number, run: number, kept: number[]): Float32Array {
  const result = new Float32Array((values.length / length) * kept.length);
  for (let first = 0, to = 0; first < values.length; first += length * run) {
    for (const position of kept)
      for (let i = 0; i < run; i++) result[to++] = values[first + position * run + i];
  }
  return result;
}

function cutWeight(channels: Channels, open: Set<number>, name: string, weights: Weights): Float32Array {
  const [shape, values] = [channels.shapeOf(name), weights.get(name)];
  if (values?.length !== product(shape)) {
    throw new Error(`Weight "${name}" needs ${product(shape)} values, but has ${values?.length ?? 'none'}.`);
  }
  return shape.reduce((rest, length, axis) => {
    const gates = channels.gatesOf(name, axis);
    const kept = gates && range(length).filter((at) => gates[at] < 0 || open.has(gates[at]));
    return kept ? gathered(rest, length, product(shape.slice(axis + 1)), kept) : rest;
  }, values.slice() as Float32Array);
}

function edited(
  values: Float32Array,
  shape: Shape,
  { axis, op }: Edit,
  constant: Float32Array,
): Float32Array {
  const run = product(shape.slice(axis + 1));
  return values.map((value, at) => {
    // A constant has the channels of the axis, or one for all of them.
    const operand = constant[Math.floor(at / run) % constant.length];
    return op === 'Add' ? value + operand : value * operand;
  });
}

function finalWeights(
  { constants }: Remains,
  { nodes, created, edits }: Absorbed,
  shapes: Record<string, Shape>,
  cut: (weight: string) => Float32Array,
): Weights {
  const known = new Map<string, Float32Array>();
  for (const [name, shape] of created) known.set(name, new Float32Array(product(shape)));
  const read = (name: string): Float32Array =>
    known.get(name) ?? (Object.hasOwn(shapes, name) ? cut(name) : new Float32Array(0));
  for (const [name, { inputs, evaluate }] of constants) known.set(name, evaluate(inputs.map(read)));
  for (const edit of edits) {
    known.set(edit.weight, edited(read(edit.weight), shapes[edit.weight], edit, read(edit.constant)));
  }
  const used = nodes.flatMap((node) => node.inputs).filter((name) => Object.hasOwn(shapes, name));
  return new Map(used.map((name) => [name, read(name)]));
}

export function cutChannels(graph: Graph, assignment: Assignment, masks: Masks): Cut {
  const channels = channelsOf(graph);
  checkMasks(graph, channels, masks);
  const widths = widthsOf(masks);
  const remains = remainsOf(graph, assignment, widths);
  if ('culprit' in remains) {
    throw new Error(
      `In ${graph.name}, the group "${channels.groups[remains.culprit].name}" cannot be empty with these masks. Pass them through allowed() first.`,
    );
  }
  const absorbed = absorbConstants(graph, remains, widths);
  const shapes = Object.fromEntries([
    ...Object.keys(graph.weights).map((name) => [name, channels.shapeAt(name, widths)] as const),
    ...absorbed.created,
  ]);
  const open = new Set(channels.groups.flatMap(({ offset }, group) => masks[group].map((at) => offset + at)));
  return {
    nodes: absorbed.nodes,
    results: absorbed.results,
    shapes,
    weightsFrom: (weights) =>
      finalWeights(remains, absorbed, shapes, (name) => cutWeight(channels, open, name, weights)),
  };
}
