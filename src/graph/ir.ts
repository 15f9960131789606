/** The one graph type: supernets, derived networks and imported models. The schemas are its stored form. */
import { z } from 'zod';
import type { Extent } from './extents.js';
import type { Value } from './ops/opaque.js';
import { elementType, index, size, type ElementType } from './ops/record.js';
import type { Shape } from './ops/sizes.js';
import { OPS, type Attributes, type Op } from './ops/table.js';

export type { Attributes, ElementType, Op, Shape, Value };

export type OpNode<O extends Op = Op> = {
  [K in O]: { op: K; name: string; inputs: string[]; outputs: string[]; attributes: Attributes<K> };
}[O];

/** A subgraph that may read any earlier value. With no nodes it is "nothing": it passes `output` through. */
export interface Candidate {
  nodes: OpNode[];
  output: string;
}

/** Computes whichever candidate its decision picks. Several nodes may share one decision. */
export interface ChoiceNode {
  op: 'Choice';
  name: string;
  decision: string;
  candidates: Candidate[];
  outputs: string[];
}

export type Node = OpNode | ChoiceNode;

/**
 * Something a search learns. `kind` leaves room for decisions that size tensors rather than pick nodes
 * (channel gates, continuous extents): each brings its own value in `Assignment` and its own pass in `derive`.
 */
export interface Decision {
  kind: 'choice';
  name: string;
  options: string[];
  /** By option, a logit for what a short search cannot see. The search starts from it, and its result counts it again. */
  prior?: number[];
}

/** A choice of two that is not learned. It takes its second candidate unless one of these options is taken. */
export interface Implied {
  name: string;
  unless: { decision: string; option: number }[];
}

/** The index of the option taken, by decision name. */
export type Assignment = Record<string, number>;

/** By input or output: for each axis its size, or the name of a free dimension, which may be empty. */
export type Signature = Record<string, (number | string)[]>;

export interface Graph {
  name: string;
  /** The batch is the first axis of each. An input without a `type` is float32. */
  inputs: { name: string; shape: Shape; type?: ElementType }[];
  outputs: string[];
  /** The outputs that the written model gives as float16. All else is widened to float32 on reading. */
  halfOutputs?: string[];
  /** In execution order. */
  nodes: Node[];
  weights: Record<string, Shape>;
  /** By weight of a supernet: the larger one whose leading values along every axis it is. Training moves only that. */
  parts?: Record<string, string>;
  decisions: Decision[];
  /** The sizes that DNArch can learn. The nodes are then those of the base network. */
  extents?: Extent[];
  /** Present where connections are learned. A node then runs only if an output depends on it. */
  wiring?: { implied: Implied[] };
  /** What the file of an imported model declares. Without one, the batch is free and all else is fixed. */
  signature?: Signature;
  /** The `metadata_props` of an imported model, such as the names of its classes. */
  metadata?: Record<string, string>;
  /** Those of an imported model's file, by domain, where the spelling of its nodes depends on them. */
  opsets?: Record<string, number>;
  /** Only axis 1 can be cut, and no node moves it. That is how runs before typed values saw their model. */
  isPositional?: true;
  /** Present where all nodes are `Onnx` nodes. Shapes then have the batch size that the network runs at. */
  spelling?: {
    irVersion: number;
    /** The values that no node computes. */
    given: Map<string, Value>;
    /** Where it was lowered from a graph: by each result of a node, the node of that graph which it spells. */
    origins?: Map<string, OpNode>;
    /** Where a file leaves dimensions free: the results of the sums whose sides the runtime cannot see to be of one shape. */
    unmatchedSums?: Set<string>;
  };
}

/** A graph with nothing left to decide. */
export interface Network<O extends Op = Op> extends Graph {
  nodes: (OpNode & { op: O })[];
}

/** Ops without choices, which read one another directly. */
export interface Path {
  nodes: OpNode[];
  /** The value behind each output of the graph. */
  results: string[];
}

/** An axis that is longer than this is not the colours of an image. */
export const MOST_IMAGE_CHANNELS = 4;

export type Weights = Map<string, Float32Array>;

export interface Model {
  graph: Network;
  weights: Weights;
}

/** The attributes, if the op can have them. */
export function validAttributes<O extends Op>(op: O, attributes: unknown): Attributes<O> | undefined {
  return OPS[op].attributes.safeParse(attributes).data;
}

const name = z.string().min(1);
const names = z.array(name).min(1);
const shapeSchema = z.array(size);
const [firstNodeSchema, ...otherNodeSchemas] = Object.entries(OPS).map(([op, { attributes }]) =>
  z.strictObject({ op: z.literal(op), name: z.string(), inputs: z.array(name), outputs: names, attributes }),
);

export const networkSchema = z.strictObject({
  name: z.string(),
  inputs: z
    .array(z.strictObject({ name: z.string(), shape: shapeSchema, type: elementType.optional() }))
    .min(1),
  outputs: names,
  halfOutputs: names.optional(),
  nodes: z.array(z.discriminatedUnion('op', [firstNodeSchema, ...otherNodeSchemas])),
  weights: z.record(z.string(), shapeSchema),
  decisions: z.array(z.never()),
  signature: z.record(z.string(), z.array(z.union([index, z.string()]))).optional(),
  metadata: z.record(z.string(), z.string()).optional(),
  opsets: z.record(z.string(), index).optional(),
}) as z.ZodType<Network>;

/** The only batch size that the written model takes, if its signature has one. */
export function fixedBatch({ inputs, signature }: Graph): number | undefined {
  return inputs.map(({ name }) => signature?.[name]?.[0]).find((size) => typeof size === 'number');
}

/** Every op of a graph, those of all candidates included. */
export function allOps(graph: Graph): OpNode[] {
  return graph.nodes.flatMap((node) =>
    node.op === 'Choice' ? node.candidates.flatMap((c) => c.nodes) : node,
  );
}

/** The values that a candidate takes from the graph around it, weights included. */
export function outerValues({ nodes, output }: Candidate): string[] {
  const own = new Set(nodes.flatMap((node) => node.outputs));
  return [...new Set([...nodes.flatMap((node) => node.inputs), output])].filter((name) => !own.has(name));
}

/** How often each value is read. A graph output counts as a reader. */
export function countReaders(graph: Network): Map<string, number> {
  const counts = new Map<string, number>();
  const reading = graph.nodes.filter(({ op }) => !OPS[op].traits?.includes('shapeOnly'));
  for (const name of [...reading.flatMap((node) => node.inputs), ...graph.outputs]) {
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return counts;
}

/** The assignment, and the options that follow from it. */
function withImplied({ wiring }: Graph, assignment: Assignment): Assignment {
  const implied = (wiring?.implied ?? []).map(({ name, unless }): [string, number] => [
    name,
    Number(unless.every(({ decision, option }) => assignment[decision] !== option)),
  ]);
  return { ...assignment, ...Object.fromEntries(implied) };
}

/** The nodes that run, where each choice computes the candidates that `open` gives for it. */
export function liveNodes(graph: Graph, open: (choice: ChoiceNode) => Candidate[]): Node[] {
  if (!graph.wiring) return graph.nodes;
  const needed = new Set(graph.outputs);
  const live: Node[] = [];
  for (const node of graph.nodes.toReversed()) {
    if (!needed.has(node.outputs[0])) continue;
    live.push(node);
    for (const name of node.op === 'Choice' ? open(node).flatMap(outerValues) : node.inputs) needed.add(name);
  }
  return live.reverse();
}

/** Gives the candidate that a choice takes under `assignment`. */
export function picker(graph: Graph, assignment: Assignment): (choice: ChoiceNode) => Candidate {
  const options = withImplied(graph, assignment);
  return ({ decision, candidates }) => {
    const candidate = candidates[options[decision]];
    if (candidate) return candidate;
    throw new Error(`Decision "${decision}" takes 0 to ${candidates.length - 1}, not ${options[decision]}.`);
  };
}

/** The ops that run under `assignment`. */
export function liveOps(graph: Graph, assignment: Assignment): OpNode[] {
  const pick = picker(graph, assignment);
  return liveNodes(graph, (choice) => [pick(choice)]).flatMap((node) =>
    node.op === 'Choice' ? pick(node).nodes : node,
  );
}

/** Leaves out the nodes that none of `outputs` depends on. `ends` gives what a node reads, and its results. */
export function feeding<N>(outputs: string[], nodes: N[], ends: (node: N) => [string[], string[]]): N[] {
  const needed = new Set(outputs);
  const kept = nodes.toReversed().filter((node) => {
    const [reads, results] = ends(node);
    if (!results.some((each) => needed.has(each))) return false;
    for (const each of reads) needed.add(each);
    return true;
  });
  return kept.reverse();
}

export function neededOps<N extends OpNode>(outputs: string[], nodes: N[]): N[] {
  return feeding(outputs, nodes, (node) => [node.inputs, node.outputs]);
}
