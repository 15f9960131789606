/** The one graph type: supernets, derived networks and imported models. The schemas are its stored form. */
import { z } from 'zod';

const size = z.int().positive();
const pair = z.array(size).length(2);
/** Top, left, bottom, right, as in ONNX. */
const pads = z.array(z.int().nonnegative()).length(4);
const none = z.strictObject({});
const pooling = z.strictObject({ kernel_shape: pair, strides: pair, pads });

/** Ops carry their ONNX names and attributes. Adding one here makes every op table fail to compile. */
const ATTRIBUTES = {
  Conv: z.strictObject({ strides: pair, pads, dilations: pair, group: size }),
  /** Always `transB = 1`: y = x Wᵀ + b. */
  Gemm: none,
  BatchNormalization: z.strictObject({ epsilon: z.number().positive() }),
  Relu: none,
  Clip: z.strictObject({ min: z.number(), max: z.number() }),
  Add: none,
  /** Always along the channels. */
  Concat: none,
  MaxPool: pooling,
  /** Always `count_include_pad = 1`. */
  AveragePool: pooling,
  GlobalAveragePool: none,
  Flatten: none,
};

export type Op = keyof typeof ATTRIBUTES;
export type Attributes<O extends Op> = z.infer<(typeof ATTRIBUTES)[O]>;

/** NCHW or NC for values, with N = 1 standing for any batch; the ONNX layout for weights. */
export type Shape = readonly number[];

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
}

/** The index of the option taken, by decision name. */
export type Assignment = Record<string, number>;

export interface Graph {
  name: string;
  inputs: { name: string; shape: Shape }[];
  outputs: string[];
  /** In execution order. */
  nodes: Node[];
  weights: Record<string, Shape>;
  decisions: Decision[];
}

/** A graph with nothing left to decide. */
export interface Network extends Graph {
  nodes: OpNode[];
}

export type Weights = Map<string, Float32Array>;

export interface Model {
  graph: Network;
  weights: Weights;
}

export function isOp(name: string): name is Op {
  return Object.hasOwn(ATTRIBUTES, name);
}

const names = z.array(z.string().min(1)).min(1);
const shapeSchema = z.array(size);
const [firstNodeSchema, ...otherNodeSchemas] = Object.entries(ATTRIBUTES).map(([op, attributes]) =>
  z.strictObject({ op: z.literal(op), name: z.string(), inputs: names, outputs: names, attributes }),
);

export const networkSchema = z.strictObject({
  name: z.string(),
  inputs: z.array(z.strictObject({ name: z.string(), shape: shapeSchema })).min(1),
  outputs: names,
  nodes: z.array(z.discriminatedUnion('op', [firstNodeSchema, ...otherNodeSchemas])),
  weights: z.record(z.string(), shapeSchema),
  decisions: z.array(z.never()),
}) as z.ZodType<Network>;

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
  for (const name of [...graph.nodes.flatMap((node) => node.inputs), ...graph.outputs]) {
    counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  return counts;
}

/** The ops that run under `assignment`. */
export function liveOps(graph: Graph, assignment: Assignment): OpNode[] {
  return graph.nodes.flatMap((node) =>
    node.op === 'Choice' ? node.candidates[assignment[node.decision]].nodes : node,
  );
}
