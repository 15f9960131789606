/** The nodes of a file that run on each call. */
import { createHash } from 'node:crypto';
import type { Value } from '../graph/ir.js';
import { product } from '../support/numbers.js';
import { storedValues, type OnnxFile } from './file.js';
import { inExecutionOrder, opOf, protoHas, readsOf, renamed, resultsOf } from './nodes.js';
import { DEFAULTS_IR_VERSION } from './opset.js';
import { dimsOf, onnx, type Onnx } from './proto.js';

/** The runtime merges equal constants up to this size. */
const MOST_SHARED_VALUES = 8;
const { TENSOR } = onnx.AttributeProto.AttributeType;

function digest(...parts: (string | Uint8Array)[]): string {
  return parts.reduce((hash, part) => hash.update(part).update('\0'), createHash('sha1')).digest('base64');
}

function passesThrough(node: Onnx.INodeProto, isRead: (name: string) => boolean): boolean {
  return opOf(node) === 'Identity' || (opOf(node) === 'Dropout' && !isRead(node.output![1]));
}

function constantNode(name: string, t: Onnx.ITensorProto): Onnx.INodeProto {
  return { opType: 'Constant', input: [], output: [name], attribute: [{ name: 'value', type: TENSOR, t }] };
}

export interface Outline {
  /** In execution order. */
  nodes: Onnx.INodeProto[];
  kinds: Map<string, Value['kind']>;
  outputs: string[];
}

/**
 * Leaves out what ONNX Runtime removes when it loads a model, on every provider: nodes that pass their input
 * through, nodes that repeat another, and all that follows from constants and shapes alone.
 * A probe cannot be given a value unless `isHeld` says that JavaScript can hold it, so its node always stays.
 * `withSizing` keeps the nodes that follow from shapes, which the runtime folds only once it knows those of the inputs.
 */
export function outlineOf(
  file: OnnxFile,
  inputs: string[],
  isHeld: (name: string) => boolean,
  withSizing = false,
): Outline {
  const { graph, irVersion } = file;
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
  const sized = new Set<string>();
  const nodes = inExecutionOrder(graph.node!).flatMap((source) => {
    if (stored.has(source.output![0])) return [];
    const node = renamed(source, resolve);
    if (passesThrough(node, (name) => read.has(name))) {
      aliases.set(node.output![0], node.input![0]);
      return [];
    }
    const output = node.output!.map((name) => name && 'used');
    const form = onnx.NodeProto.encode({ ...node, name: '', docString: '', output }).finish();
    // The runtime keeps dequantisation, in order to fuse it with the op that follows.
    const stays = protoHas(node, 'random') || opOf(node).endsWith('DequantizeLinear');
    const mayGo = !stays && resultsOf(node).every(isHeld);
    if (mayGo && isRepeat(digest(form), node.output!)) return [];
    const readsShape = protoHas(node, 'shapeOnly');
    const isConstant = readsShape || (mayGo && readsOf(node).every((name) => kinds.get(name) === 'constant'));
    const isSizing = isConstant && (readsShape || readsOf(node).some((name) => sized.has(name)));
    if (isSizing) for (const name of resultsOf(node)) sized.add(name);
    for (const name of resultsOf(node)) kinds.set(name, isConstant ? 'constant' : 'computed');
    return !isConstant || (isSizing && withSizing) ? node : [];
  });
  const needed = new Set(nodes.flatMap(readsOf));
  const unheld = [...stored].filter(([name]) => needed.has(name) && !isHeld(name));
  return {
    nodes: [...unheld.map(([name, tensor]) => constantNode(name, tensor)), ...nodes],
    kinds,
    outputs: graph.output!.map(({ name }) => resolve(name!)),
  };
}
