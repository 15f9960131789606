/** The one graph type: supernets, derived networks and imported models. The schemas are its stored form. */
import { z } from 'zod';
import type { Extent } from './extents.js';

const size = z.int().positive();
const index = z.int().nonnegative();
/** One for each spatial axis. */
const sizes = z.array(size).min(1).max(2);
/** The starts of the spatial axes, then their ends, as in ONNX: top, left, bottom, right. */
const pads = z.array(index).min(2).max(4);
/** Any but the batch. */
const axis = size;
const none = z.strictObject({});
const convolution = z.strictObject({ strides: sizes, pads, dilations: sizes, group: size });
const pooling = z.strictObject({
  kernel_shape: sizes,
  strides: sizes,
  pads,
  ceil_mode: z.literal(1).optional(),
});

/** Ops carry their ONNX names and attributes. Adding one here makes every op table fail to compile. */
const ATTRIBUTES = {
  Conv: convolution,
  /** No op of ONNX: a learned operation in the place of a convolution, as `xd.ts` describes. `depth` is that of K, L and M. */
  XD: convolution.extend({ depth: z.array(size).length(3) }),
  /** Always `transB = 1`: y = x Wᵀ + b. */
  Gemm: none,
  /** A constant matrix, [out, in], times every line of the input along a spatial axis. */
  MatMul: z.strictObject({ axis: z.int().min(2).max(3) }),
  BatchNormalization: z.strictObject({ epsilon: z.number().positive() }),
  Relu: none,
  Clip: z.strictObject({ min: z.number(), max: z.number() }),
  Sigmoid: none,
  HardSigmoid: z.strictObject({ alpha: z.number(), beta: z.number() }),
  HardSwish: none,
  LeakyRelu: z.strictObject({ alpha: z.number() }),
  Tanh: none,
  Erf: none,
  /** The operands of these five have one rank and broadcast. One of them may be a stored constant. */
  Add: none,
  Sub: none,
  Mul: none,
  Div: none,
  PRelu: none,
  Softmax: z.strictObject({ axis }),
  LogSoftmax: z.strictObject({ axis }),
  /** Along the channels, unless it has an axis. */
  Concat: z.strictObject({ axis: axis.optional() }),
  MaxPool: pooling,
  /** Unlike in ONNX, the padding counts unless the attribute says otherwise. */
  AveragePool: pooling.extend({ count_include_pad: z.literal(0).optional() }),
  GlobalAveragePool: none,
  Flatten: none,
  /** 0 copies a size of the input: always the batch, and the channels where they pass through. -1 takes the rest. */
  Reshape: z.strictObject({ shape: z.array(z.int().min(-1)) }),
  /** The batch stays first. */
  Transpose: z.strictObject({ perm: z.array(index) }),
  Slice: z.strictObject({ axis, start: index, end: index, step: size }),
  Pad: z.strictObject({ pads, value: z.number() }),
  /** `scales` are those of the spatial axes. */
  Resize: z.strictObject({
    mode: z.enum(['nearest', 'linear']),
    scales: z.array(z.number().positive()).min(1).max(2),
    coordinate_transformation_mode: z.enum([
      'asymmetric',
      'half_pixel',
      'pytorch_half_pixel',
      'align_corners',
    ]),
    nearest_mode: z.enum(['floor', 'ceil', 'round_prefer_floor', 'round_prefer_ceil']),
  }),
};

export type Op = keyof typeof ATTRIBUTES;
export type Attributes<O extends Op> = z.infer<(typeof ATTRIBUTES)[O]>;

/** A value has 2 to 5 axes: the batch, where 1 stands for any, then the channels. Weights are as in ONNX. */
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
  inputs: { name: string; shape: Shape }[];
  outputs: string[];
  /** In execution order. */
  nodes: Node[];
  weights: Record<string, Shape>;
  decisions: Decision[];
  /** The sizes that DNArch can learn. The nodes are then those of the base network. */
  extents?: Extent[];
  /** Present where connections are learned. A node then runs only if an output depends on it. */
  wiring?: { implied: Implied[] };
  /** What the file of an imported model declares. Without one, the batch is free and all else is fixed. */
  signature?: Signature;
  /** The `metadata_props` of an imported model, such as the names of its classes. */
  metadata?: Record<string, string>;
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

/** The attributes, if the op can have them. */
export function validAttributes<O extends Op>(op: O, attributes: unknown): Attributes<O> | undefined {
  return ATTRIBUTES[op].safeParse(attributes).data as Attributes<O> | undefined;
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
  signature: z.record(z.string(), z.array(z.union([size, z.string()]))).optional(),
  metadata: z.record(z.string(), z.string()).optional(),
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
  for (const name of [...graph.nodes.flatMap((node) => node.inputs), ...graph.outputs]) {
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
