/** Writes a model for another opset, node by node. The caller has the runtime check the result. */
import { InputError } from '../support/errors.js';
import { storedValues, type OnnxFile } from './file.js';
import { withFunctionsInlined } from './functions.js';
import { inExecutionOrder, opOf, readsOf } from './nodes.js';
import { Inexpressible, ruleFor, type Rewriter } from './opset-rules.js';
import { floatTensor, onnx, type Onnx } from './proto.js';
import { assemble, encodeGraph, GRAPH_FIELDS, joined, MODEL_FIELDS, NODE_FIELD } from './wire.js';

type Node = Onnx.INodeProto;

/** The oldest opset with the current forms of the common ops, so that older runtimes load a file too. */
export const OPSET = 13;
/** From this version on, being listed as an input makes a weight a default, and weights need no listing. */
export const DEFAULTS_IR_VERSION = 4;
export const OPSETS = { least: 13, most: 17 };
/** The opsets whose changes the rules cover. */
const KNOWN = { least: 7, most: 22 };
/** The IR version that came with each opset. A runtime refuses a newer one than it knows. */
export function irVersionFor(opset: number): number {
  return 7 + [15, 19, 21, 23].filter((first) => opset >= first).length;
}

/** The encoded start of a model. */
export function headerOf(
  opsets: Record<string, number>,
  irVersion = irVersionFor(opsets[''] ?? OPSET),
): Uint8Array {
  const opsetImport = Object.entries({ '': OPSET, ...opsets }).map(([domain, version]) => ({
    domain,
    version,
  }));
  return onnx.ModelProto.encode({
    irVersion: Math.max(DEFAULTS_IR_VERSION, irVersion),
    opsetImport,
  }).finish();
}

export function cannotConvert({ path, opsets }: OnnxFile, opset: number, reason: string): InputError {
  return new InputError(
    `${path} cannot be converted from opset ${opsets['']} to ${opset}: ${reason}. ` +
      'Leave --opset out, or export the model for that opset from its framework.',
  );
}

/** Takes the nodes one opset up or down. */
function stepped(file: OnnxFile, nodes: Node[], from: number, step: 1 | -1): Node[] {
  const stored = storedValues(file);
  const convert = (source: Node): Node[] => {
    const attribute = source.attribute!.map((each) =>
      each.g ? { ...each, g: { ...each.g, node: each.g.node!.flatMap(convert) } } : each,
    );
    const node = { ...source, attribute };
    const rule = opOf(node) === node.opType ? ruleFor(node, from, step) : undefined;
    if (!rule) return [node];
    const added: Node[] = [];
    const rewriter: Rewriter = {
      add(each) {
        const name = `${node.output!.find(Boolean)}/opset${from + step}.${added.length}`;
        added.push({ ...each, name, output: [name] });
        return name;
      },
      constant(t) {
        const value = { name: 'value', type: onnx.AttributeProto.AttributeType.TENSOR, t };
        return rewriter.add({ opType: 'Constant', input: [], attribute: [value] });
      },
      scalar: (value) => rewriter.constant(floatTensor([], [value])),
      stored: (name) => stored.get(name),
    };
    try {
      const last = rule(node, rewriter);
      return [...added, { ...last, name: node.name, output: node.output }];
    } catch (error) {
      if (!(error instanceof Inexpressible)) throw error;
      throw new Inexpressible(
        `in the ${node.opType} node "${node.name || node.output![0]}", ${error.message}`,
      );
    }
  };
  return nodes.flatMap(convert);
}

/** Some nodes of a file in the form that they have in another opset. */
export function nodesAt(file: OnnxFile, nodes: Node[], opset: number): Node[] {
  const own = file.opsets[''] ?? opset;
  const step = own < opset ? 1 : -1;
  try {
    for (let from = own; from !== opset; from += step) nodes = stepped(file, nodes, from, step);
    return nodes;
  } catch (error) {
    throw error instanceof Inexpressible ? cannotConvert(file, opset, error.message) : error;
  }
}

/** `source` has no external data. */
export function withOpset(source: OnnxFile, opset: number): Uint8Array {
  const file = withFunctionsInlined(source);
  const { graph, fields, irVersion, opsets } = file;
  const own = opsets[''] ?? opset;
  if (own < KNOWN.least || own > KNOWN.most)
    throw cannotConvert(file, opset, `only opsets ${KNOWN.least} to ${KNOWN.most} are converted`);
  const node = nodesAt(file, inExecutionOrder(graph.node!), opset);
  // Old versions list every weight as an input, which in newer ones would keep the runtime from folding it.
  const weights = new Set(irVersion < DEFAULTS_IR_VERSION ? graph.initializer!.map(({ name }) => name) : []);
  const input = graph.input!.filter(({ name }) => !weights.has(name));
  // The runtime warns of every weight that is not read.
  const read = new Set([...node.flatMap(readsOf), ...[...input, ...graph.output!].map(({ name }) => name)]);
  let tensors = 0;
  const kept = fields.graph.filter(({ id }) =>
    id === GRAPH_FIELDS.initializer
      ? read.has(graph.initializer![tensors++].name)
      : id !== NODE_FIELD && id !== GRAPH_FIELDS.input,
  );
  const header = onnx.ModelProto.encode({
    irVersion: irVersionFor(opset),
    opsetImport: Object.entries({ ...opsets, '': opset }).map(([domain, version]) => ({ domain, version })),
  }).finish();
  const others = fields.model.filter(
    ({ id }) => id !== MODEL_FIELDS.irVersion && id !== MODEL_FIELDS.opsetImport,
  );
  return assemble(Buffer.concat([header, joined(others)]), [
    encodeGraph({ node, input }),
    ...kept.map(({ whole }) => whole),
  ]);
}
