/** What a model computes on each call: nodes of any op, with the type and shape of every value. */
import { createHash } from 'node:crypto';
import type { OpNode } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import type { OnnxFile } from './file.js';
import { attributeOf, inExecutionOrder, opOf, readsOf, renamed, resultsOf } from './nodes.js';
import { dimsOf, onnx, type Onnx } from './proto.js';
import type { TensorInfo } from './types.js';

export interface Value extends TensorInfo {
  /**
   * A `default` is a weight that is also listed as an input. A caller may replace it, so the runtime can neither
   * fold it nor change its layout.
   */
  kind: 'computed' | 'constant' | 'default';
  /** Known where a probe cannot do with random numbers. */
  content?: Onnx.ITensorProto;
}

export interface Flow {
  name: string;
  /** The encoded IR version and opsets under which the nodes are valid. */
  header: Uint8Array;
  /** In execution order. */
  nodes: Onnx.INodeProto[];
  /** What JavaScript cannot hold is absent: sequences, maps, and tensors of bfloat16 or of 8-bit floats. */
  values: Map<string, Value>;
  inputs: string[];
  outputs: string[];
  /** In the flow of a graph: by each result of a node, the node of the graph that it spells. */
  origins?: Map<string, OpNode>;
  /** Where they were asked for: the nodes that the runtime folds only once the sizes of the inputs are known. */
  sizing?: Onnx.INodeProto[];
}

/** The oldest opset with the current forms of the common ops, so that older runtimes load a file too. */
export const OPSET = 13;
/** From this version on, being listed as an input makes a weight a default, and weights need no listing. */
export const DEFAULTS_IR_VERSION = 4;
/** The runtime merges equal constants up to this size. */
const MOST_SHARED_VALUES = 8;
const { TENSOR } = onnx.AttributeProto.AttributeType;
/** The runtime keeps dequantisation, in order to fuse it with the op that follows. */
const NEVER_FOLDED = /^(Random|Multinomial|Bernoulli)|DequantizeLinear$/;

export function headerOf(irVersion: number, opsets: Record<string, number>): Uint8Array {
  const opsetImport = Object.entries({ '': OPSET, ...opsets }).map(([domain, version]) => ({
    domain,
    version,
  }));
  return onnx.ModelProto.encode({
    irVersion: Math.max(DEFAULTS_IR_VERSION, irVersion),
    opsetImport,
  }).finish();
}

/** Weights, and the tensors of `Constant` nodes. */
export function storedValues({ graph }: OnnxFile): Map<string, Onnx.ITensorProto> {
  const stored = new Map(graph.initializer!.map((tensor) => [tensor.name!, tensor]));
  for (const node of graph.node!) {
    const tensor = opOf(node) === 'Constant' && attributeOf(node, 'value')?.t;
    if (tensor) stored.set(node.output![0], tensor);
  }
  return stored;
}

function digest(...parts: (string | Uint8Array)[]): string {
  return parts.reduce((hash, part) => hash.update(part).update('\0'), createHash('sha1')).digest('base64');
}

function passesThrough(node: Onnx.INodeProto, isRead: (name: string) => boolean): boolean {
  return opOf(node) === 'Identity' || (opOf(node) === 'Dropout' && !isRead(node.output![1]));
}

function constantNode(name: string, t: Onnx.ITensorProto): Onnx.INodeProto {
  return { opType: 'Constant', input: [], output: [name], attribute: [{ name: 'value', type: TENSOR, t }] };
}

/** A flow that still lacks its shapes. */
export interface Outline extends Omit<Flow, 'values'> {
  kinds: Map<string, Value['kind']>;
  /** The nodes that were left out because they follow from shapes. */
  sizing: Onnx.INodeProto[];
}

/**
 * Leaves out what ONNX Runtime removes when it loads a model, on every provider: nodes that pass their input
 * through, nodes that repeat another, and all that follows from constants and shapes alone.
 * A probe cannot be given a value unless `isHeld` says that JavaScript can hold it, so its node always stays.
 */
export function outlineOf(file: OnnxFile, inputs: string[], isHeld: (name: string) => boolean): Outline {
  const { path, graph, irVersion, opsets } = file;
  const stored = storedValues(file);
  const listed = new Set(irVersion >= DEFAULTS_IR_VERSION ? graph.input!.map(({ name }) => name) : []);
  const kinds = new Map<string, Value['kind']>(inputs.map((name) => [name, 'computed']));
  const aliases = new Map<string, string>();
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const firsts = new Map<string, string[]>();
  const isRepeat = (identity: string, results: string[]): boolean => {
    const first = firsts.get(identity);
    if (first) results.forEach((name, slot) => aliases.set(name, first[slot]));
    else firsts.set(identity, results);
    return first !== undefined;
  };
  for (const { values } of graph.sparseInitializer ?? []) kinds.set(values!.name!, 'constant');
  for (const [name, tensor] of stored) {
    kinds.set(name, listed.has(name) ? 'default' : 'constant');
    if (listed.has(name) || !isHeld(name) || product(dimsOf(tensor)) > MOST_SHARED_VALUES) continue;
    isRepeat(digest(onnx.TensorProto.encode({ ...tensor, name: '' }).finish()), [name]);
  }

  const read = new Set([...graph.node!.flatMap(readsOf), ...graph.output!.map(({ name }) => name)]);
  const [sizing, sized] = [[] as Onnx.INodeProto[], new Set<string>()];
  const nodes = inExecutionOrder(graph.node!).flatMap((source) => {
    if (stored.has(source.output![0])) return [];
    const node = renamed(source, resolve);
    if (passesThrough(node, (name) => read.has(name))) {
      aliases.set(node.output![0], node.input![0]);
      return [];
    }
    const op = opOf(node);
    const output = node.output!.map((name) => name && 'used');
    const form = onnx.NodeProto.encode({ ...node, name: '', docString: '', output }).finish();
    const mayGo = !NEVER_FOLDED.test(op) && resultsOf(node).every(isHeld);
    if (mayGo && isRepeat(digest(form), node.output!)) return [];
    const readsShape = op === 'Shape' || op === 'Size';
    const isConstant = readsShape || (mayGo && readsOf(node).every((name) => kinds.get(name) === 'constant'));
    if (isConstant && (readsShape || readsOf(node).some((name) => sized.has(name)))) {
      sizing.push(node);
      for (const name of resultsOf(node)) sized.add(name);
    }
    for (const name of resultsOf(node)) kinds.set(name, isConstant ? 'constant' : 'computed');
    return isConstant ? [] : node;
  });
  const needed = new Set(nodes.flatMap(readsOf));
  const unheld = [...stored].filter(([name]) => needed.has(name) && !isHeld(name));
  return {
    name: path,
    header: headerOf(irVersion, opsets),
    nodes: [...unheld.map(([name, tensor]) => constantNode(name, tensor)), ...nodes],
    kinds,
    sizing,
    inputs,
    outputs: graph.output!.map(({ name }) => resolve(name!)),
  };
}
