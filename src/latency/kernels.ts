/** Cuts graphs into kernels: the pieces that a runtime may execute as one, and that tables have times for. */
import type { Condition } from '../graph/conditions.js';
import { outerValues, type Graph, type Network, type OpNode, type Value } from '../graph/ir.js';
import { hasTrait, sameShape } from '../graph/ops.js';
import { readersOf, valuesOf, type Values } from '../graph/values.js';
import { dequantised } from '../onnx/dequantise.js';
import { intOf } from '../onnx/nodes.js';
import { spelled, spellerOf } from '../onnx/spelled.js';
import type { Profile } from '../runtime/profile.js';
import { distinctBy, product } from '../support/numbers.js';
import { fused } from './fusions.js';
import { keyOf } from './keys.js';
import { partition, type Group, type Piece } from './partition.js';
import { possibleRuns } from './runs.js';

export interface Kernel extends Piece {
  key: string;
}

/** Runtimes leave an image of this many channels as it is. */
const MOST_IMAGE_CHANNELS = 4;
/** The smallest block of channels in a runtime's own layout. */
const LEAST_BLOCK = 8;

export function isFeatureMap(value: Value | undefined): boolean {
  if (value?.kind !== 'computed' || value.type !== 'float32') return false;
  return value.shape.length === 4 && value.shape[1] > MOST_IMAGE_CHANNELS && product(value.shape) > 0;
}

/** A grouped convolution stays in ONNX's layout unless it is depthwise, or each group is of whole blocks. */
function isLayer(node: OpNode<'Onnx'>, values: Values): boolean {
  if (!hasTrait(node, 'ownLayout')) return false;
  const [group, filter] = [intOf(node.attributes.proto, 'group', 1), values.get(node.inputs[1])?.shape];
  if (group === 1 || !filter) return true;
  const widths = [filter[0] / group, filter[1]];
  return widths.every((width) => width === 1) || widths.every((width) => width % LEAST_BLOCK === 0);
}

/** The values that come from something which cannot write a runtime's own layout. */
function plainValues(network: Network<'Onnx'>): Set<string> {
  const [values, plain] = [valuesOf(network), new Set<string>()];
  for (const node of network.nodes) {
    const isBroadcast = (value: Value | undefined): boolean =>
      hasTrait(node, 'fuses') &&
      value?.kind === 'computed' &&
      !sameShape(value.shape, values.get(node.outputs[0])?.shape ?? value.shape);
    const keeps =
      hasTrait(node, 'keepsLayout') &&
      !node.inputs.some((name) => plain.has(name) || isBroadcast(values.get(name)));
    if (isLayer(node, values) || keeps) continue;
    for (const name of node.outputs) if (isFeatureMap(values.get(name))) plain.add(name);
  }
  return plain;
}

/** Returns a function that describes a group of the network's nodes. */
export function piecesOf(network: Network<'Onnx'>): (group: Group) => Piece {
  const values = valuesOf(network);
  const [readers, unlaid, exported] = [readersOf(network), plainValues(network), new Set(network.outputs)];
  const isComputed = (name: string): boolean => values.get(name)?.kind === 'computed';
  const sizeOf = (name: string): number => product(values.get(name)!.shape);
  const hasLayer = (nodes: OpNode<'Onnx'>[] = []): boolean => nodes.some((node) => isLayer(node, values));
  return ({ head, nodes }) => {
    const own = new Set(nodes.flatMap(({ outputs }) => outputs));
    const operands = [...new Set(nodes.flatMap(({ inputs }) => inputs))].filter(
      (name) => !own.has(name) && values.has(name),
    );
    const members = new Set(nodes);
    const leaves = (name: string): boolean =>
      exported.has(name) || (readers.get(name) ?? []).some((reader) => !members.has(reader));
    const made = nodes.slice(nodes.indexOf(head)).flatMap(({ outputs }) => outputs);
    const used = made.filter(leaves);
    const results = used.length > 0 ? used : made.slice(-1);
    const computed = head.inputs.filter(isComputed);
    if (hasTrait(head, 'fuses')) computed.sort((a, b) => sizeOf(b) - sizeOf(a));
    const plain = new Set([
      ...(hasLayer([head]) ? [] : operands.filter((name) => unlaid.has(name))),
      ...results.filter((name) => unlaid.has(name) && !hasLayer(readers.get(name))),
    ]);
    return {
      head,
      nodes,
      network,
      values,
      operands,
      main: computed[0] ?? head.inputs[0],
      results,
      plain,
    };
  };
}

/** In execution order. `batch` is for a network that has no batch size of its own. */
export function kernelsOf(source: Network, batch = 1): Kernel[] {
  const network = spelled(source, batch);
  const describe = piecesOf(network);
  return fused(network, partition(network).map(describe), describe).map((piece) =>
    Object.assign(piece, { key: keyOf(piece) }),
  );
}

/** Those that a table of this profile has times for. An int8 table knows a quantised model by its float form. */
export function kernelsFor(
  source: Network,
  { precision, batch }: Pick<Profile, 'precision' | 'batch'>,
): Kernel[] {
  const network = spelled(source, batch);
  return kernelsOf(precision === 'int8' ? dequantised(network) : network);
}

export interface SpaceKernels {
  /** Those of every architecture. */
  fixed: Kernel[];
  /** By decision and option. */
  options: Kernel[][][];
  /** Where connections are learned, all kernels are here instead, each with the architectures that have it. */
  wired: { kernel: Kernel; when: Condition }[];
}

const wiredByBatch = new WeakMap<Graph, Map<number, SpaceKernels['wired']>>();

function wiredKernelsOf(space: Graph, batch: number): SpaceKernels['wired'] {
  const known = wiredByBatch.get(space) ?? new Map<number, SpaceKernels['wired']>();
  wiredByBatch.set(space, known);
  if (!known.has(batch)) {
    const spell = spellerOf(space, batch);
    const kernels = possibleRuns(space).flatMap(({ nodes, when }) =>
      kernelsOf(spell(nodes, nodes.at(-1)!.outputs)).map((kernel) => ({ kernel, when })),
    );
    known.set(batch, kernels);
  }
  return known.get(batch)!;
}

/** Without wiring, no kernel crosses the edge of a choice, so a space must keep each layer with what follows it. */
export function spaceKernelsOf(space: Graph, batch = 1): SpaceKernels {
  if (space.wiring) {
    const options = space.decisions.map(({ options }) => options.map(() => []));
    return { fixed: [], options, wired: wiredKernelsOf(space, batch) };
  }
  const spell = spellerOf(space, batch);
  const cut = (nodes: OpNode[], exported: string[]): Kernel[] => kernelsOf(spell(nodes, exported));
  const choices = space.nodes.filter((node) => node.op === 'Choice');
  const fixed = cut(
    space.nodes.filter((node) => node.op !== 'Choice'),
    [...space.outputs, ...choices.flatMap(({ candidates }) => candidates.flatMap(outerValues))],
  );
  const options = space.decisions.map(({ name, options }) =>
    options.map((_, option) =>
      choices
        .filter(({ decision }) => decision === name)
        .flatMap(({ candidates }) => cut(candidates[option].nodes, [candidates[option].output])),
    ),
  );
  return { fixed, options, wired: [] };
}

export function listKernels({ fixed, options, wired }: SpaceKernels): Kernel[] {
  return [...fixed, ...options.flat(2), ...wired.map(({ kernel }) => kernel)];
}

export function distinct(kernels: Kernel[]): Kernel[] {
  return distinctBy(kernels, ({ key }) => key);
}

/** Every kernel that some architecture of a space, or a plain network, contains. */
export function allKernelsOf(graph: Graph, batch = 1): Kernel[] {
  return distinct(listKernels(spaceKernelsOf(graph, batch)));
}
