import { statSync } from 'node:fs';
import { InputError, messageOf } from '../support/errors.js';
import { checkNotLfsPointer, readBytes } from '../support/files.js';
import { checkExternalData, type ExternalData } from './external.js';
import { checkSize } from './limits.js';
import { storedTensors, tensorsIn } from './nodes.js';
import { infoOf, onnx, toNumber, type Onnx } from './proto.js';
import { byteSize } from './types.js';
import {
  assemble,
  decodeTensor,
  encodeGraph,
  fieldsOf,
  GRAPH_FIELDS,
  joined,
  MODEL_FIELDS,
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

function parse(path: string, bytes: Uint8Array): { file: OnnxFile; tensors: Onnx.ITensorProto[] } {
  const all = fieldsOf(bytes);
  const parts = all.filter(({ id, body }) => id === MODEL_FIELDS.graph && body);
  if (parts.length === 0) throw new Error('it holds no graph');
  const fields = {
    model: all.filter((field) => !parts.includes(field)),
    graph: parts.flatMap(({ body }) => fieldsOf(body!)),
  };
  const { irVersion, opsetImport, functions } = onnx.ModelProto.decode(joined(fields.model));
  // Writers put the opsets last.
  if (opsetImport.length === 0) throw new Error('it names no opset');
  const graph = onnx.GraphProto.decode(joined(fields.graph.filter((field) => !isInitializer(field))));
  graph.initializer = fields.graph.filter(isInitializer).map(({ body }) => decodeTensor(body!));
  const opsets = Object.fromEntries(
    opsetImport.map(({ domain, version }) => [domain === 'ai.onnx' ? '' : domain!, toNumber(version)]),
  );
  return {
    file: { path, graph, irVersion: toNumber(irVersion), opsets, fields },
    tensors: [...storedTensors(graph), ...tensorsIn(functions.flatMap(({ node }) => node!))],
  };
}

/** `path` is for messages, and tells where external data lie. */
export function parseOnnx(path: string, bytes: Uint8Array): OnnxFile {
  checkNotLfsPointer(bytes, path);
  let parsed;
  try {
    parsed = parse(path, bytes);
  } catch (error) {
    throw new InputError(`${path} is truncated, or is not an ONNX model: ${messageOf(error)}.`);
  }
  for (const tensor of parsed.tensors) {
    const info = infoOf(tensor);
    if (info) checkSize(`The tensor "${tensor.name}" of ${path}`, byteSize(info), 'one tensor');
  }
  return { ...parsed.file, externalData: checkExternalData(path, parsed.tensors) };
}

function sizeOf(path: string): number {
  try {
    return statSync(path).size;
  } catch {
    // Reading it names the cause.
    return 0;
  }
}

export function readOnnxFile(path: string): OnnxFile {
  checkSize(path, sizeOf(path), 'a model file');
  return parseOnnx(path, readBytes(path, 'model'));
}

/** The model with other lists in its graph. Nodes in `changes` are added; any other list replaces the model's own. */
export function rewritten({ fields }: OnnxFile, changes: Onnx.IGraphProto): Uint8Array {
  const replaced = Object.entries(GRAPH_FIELDS).flatMap(([name, id]) => (name in changes ? id : []));
  const kept = fields.graph.filter(({ id }) => !replaced.includes(id)).map(({ whole }) => whole);
  return assemble(joined(fields.model), [...kept, encodeGraph(changes)]);
}
