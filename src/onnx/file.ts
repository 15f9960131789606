import { statSync } from 'node:fs';
import { ifPossible, InputError, messageOf } from '../support/errors.js';
import { causeOf, checkNotLfsPointer, readBytes } from '../support/files.js';
import { inline, isExternal, resolveExternalData, type ExternalData } from './external.js';
import { checkSize, MOST_INFERRED_BYTES, MOST_NESTING } from './limits.js';
import { attributeOf, opOf, resultsOf, storedTensors, subgraphsOf, tensorsIn } from './nodes.js';
import { infoOf, onnx, toNumber, type Onnx } from './proto.js';
import { skim } from './skim.js';
import { byteSize } from './types.js';
import {
  assemble,
  decodeTensor,
  encodeGraph,
  fieldsOf,
  GRAPH_FIELDS,
  joined,
  MODEL_FIELDS,
  NODE_FIELD,
  type Field,
} from './wire.js';

export interface OnnxFile {
  path: string;
  graph: Onnx.IGraphProto;
  irVersion: number;
  /** By domain; the standard one is ''. */
  opsets: Record<string, number>;
  externalData?: ExternalData;
  /** The fields of the model and of its graph, as they are in the file. */
  fields: { model: Field[]; graph: Field[] };
}

function isInitializer({ id }: Field): boolean {
  return id === GRAPH_FIELDS.initializer;
}

function nestsBeyond(nodes: Onnx.INodeProto[], depth: number): boolean {
  return nodes.flatMap(subgraphsOf).some(({ node }) => depth === 0 || nestsBeyond(node!, depth - 1));
}

function tooDeep(path: string): InputError {
  return new InputError(
    `${path} nests branches or loops more than ${MOST_NESTING} deep, which ONNX Runtime cannot read. Flatten its control flow.`,
  );
}

function parse(path: string, bytes: Uint8Array): { file: OnnxFile; tensors: Onnx.ITensorProto[] } {
  const all = fieldsOf(bytes);
  const parts = all.filter(({ id, body }) => id === MODEL_FIELDS.graph && body);
  if (parts.length === 0) throw new Error('it holds no graph');
  const fields = {
    model: all.filter((field) => !parts.includes(field)),
    graph: parts.flatMap(({ body }) => fieldsOf(body!)),
  };
  const model = onnx.ModelProto.decode(joined(fields.model));
  const { opsetImport } = model;
  // Writers put the opsets last.
  if (opsetImport.length === 0) throw new Error('it names no opset');
  const graph = onnx.GraphProto.decode(joined(fields.graph.filter((field) => !isInitializer(field))));
  graph.initializer = fields.graph.filter(isInitializer).map(({ body }) => decodeTensor(body!));
  const functionNodes = model.functions.flatMap(({ node }) => node!);
  if (nestsBeyond([...graph.node, ...functionNodes], MOST_NESTING)) throw tooDeep(path);
  const opsets = Object.fromEntries(
    opsetImport.map(({ domain, version }) => [domain === 'ai.onnx' ? '' : domain!, toNumber(version)]),
  );
  return {
    file: { path, graph, irVersion: toNumber(model.irVersion), opsets, fields },
    tensors: [...storedTensors(graph), ...tensorsIn(functionNodes)],
  };
}

function checkTensor(path: string, tensor: Onnx.ITensorProto): void {
  const info = infoOf(tensor);
  if (!info) return;
  const subject = `The tensor "${tensor.name}" of ${path}`;
  checkSize(subject, byteSize(info), 'one tensor');
  // The runtime never sees the weights of a model that is only estimated.
  const held = tensor.rawData?.length;
  if (held && held < byteSize(info))
    throw new InputError(`${subject} is truncated: it has ${held} of ${byteSize(info)} bytes.`);
}

/** The graph's fields, with those that hold a `changed` tensor encoded again. */
function updatedFields({ graph, fields }: OnnxFile, changed: Set<Onnx.ITensorProto>): Field[] {
  let [nodes, weights] = [0, 0];
  return fields.graph.map((field) => {
    const part = {
      node: field.id === NODE_FIELD ? [graph.node![nodes++]] : [],
      initializer: isInitializer(field) ? [graph.initializer![weights++]] : [],
    };
    return storedTensors(part).some((tensor) => changed.has(tensor)) ? fieldsOf(encodeGraph(part))[0] : field;
  });
}

/** `path` is for messages, and tells where external data lie. */
export function parseOnnx(path: string, bytes: Uint8Array): OnnxFile {
  checkNotLfsPointer(bytes, path);
  let parsed;
  try {
    parsed = parse(path, bytes);
  } catch (error) {
    if (error instanceof InputError) throw error;
    // The decoder recurses, and runs out of stack before the depth can be counted.
    if (/call stack size/.test(messageOf(error))) throw tooDeep(path);
    throw new InputError(`${path} is truncated, or is not an ONNX model: ${messageOf(error)}.`);
  }
  const { file, tensors } = parsed;
  for (const tensor of tensors) checkTensor(path, tensor);
  const { data, moved } = resolveExternalData(path, tensors);
  // The runtime's inference cannot read a shape that lies in another file.
  for (const tensor of tensors.filter(isExternal)) {
    const info = infoOf(tensor);
    if (info && byteSize(info) <= MOST_INFERRED_BYTES) moved.add(inline(tensor, data));
  }
  if (moved.size > 0) file.fields.graph = updatedFields(file, moved);
  return { ...file, externalData: data };
}

function checkedSize(path: string): number {
  // Where this fails, reading the file names the cause.
  const stats = ifPossible(() => statSync(path));
  // A pipe or a device has no size to check, and cannot be read twice.
  if (stats && !stats.isFile() && !stats.isDirectory())
    throw new InputError(`Cannot read the model ${path}: it is not a regular file.`);
  checkSize(path, stats?.size ?? 0, 'a model file');
  return stats?.size ?? 0;
}

export function readOnnxFile(path: string): OnnxFile {
  checkedSize(path);
  return parseOnnx(path, readBytes(path, 'model'));
}

/** Its large weights are zeros until `readWeights` is called. */
export interface SkimmedFile extends OnnxFile {
  readWeights: () => void;
}

export function skimOnnxFile(path: string): SkimmedFile {
  const size = checkedSize(path);
  let skimmed;
  try {
    skimmed = skim(path, size);
  } catch (error) {
    throw new InputError(`Cannot read the model ${path}: ${causeOf(error)}.`);
  }
  return { ...parseOnnx(path, skimmed.bytes), readWeights: skimmed.readWeights };
}

/**
 * The element types that the file states for the results of its nodes, which some ops have no other source of.
 * Its shapes are left out, since they may hold for other input sizes only.
 */
export function statedTypes({ graph }: OnnxFile): Onnx.IValueInfoProto[] {
  const results = new Set(graph.node!.flatMap(resultsOf));
  return [...graph.valueInfo!, ...graph.output!].flatMap(({ name, type }) => {
    const elemType = type?.tensorType?.elemType;
    return elemType && results.has(name!) ? { name, type: { tensorType: { elemType } } } : [];
  });
}

/** The model with other lists in its graph. Nodes in `changes` are added; any other list replaces the model's own. */
export function rewritten({ fields }: OnnxFile, changes: Onnx.IGraphProto): Uint8Array {
  const replaced = Object.entries(GRAPH_FIELDS).flatMap(([name, id]) => (name in changes ? id : []));
  const kept = fields.graph.filter(({ id }) => !replaced.includes(id)).map(({ whole }) => whole);
  return assemble(joined(fields.model), [...kept, encodeGraph(changes)]);
}

/** Weights, and the tensors of `Constant` nodes. */
export function storedValues({ graph }: Pick<OnnxFile, 'graph'>): Map<string, Onnx.ITensorProto> {
  const stored = new Map(graph.initializer!.map((tensor) => [tensor.name!, tensor]));
  for (const node of graph.node!) {
    const tensor = opOf(node) === 'Constant' && attributeOf(node, 'value')?.t;
    if (tensor) stored.set(node.output![0], tensor);
  }
  return stored;
}
