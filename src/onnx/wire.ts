/**
 * Edits a model as protobuf fields. Decoding and encoding it again would drop whatever ONNX has added since the
 * schema at hand, and would copy every weight twice.
 */
import protobuf from 'protobufjs/minimal.js';
import { FLOAT, onnx, type Onnx } from './proto.js';

export interface Field {
  id: number;
  /** With its tag and length. */
  whole: Uint8Array;
  /** The content of a nested message, a string or a packed list. */
  body?: Uint8Array;
}

export const MODEL_FIELDS = { irVersion: 1, graph: 7, opsetImport: 8, functions: 25 };
export const GRAPH_FIELDS = { initializer: 5, input: 11, output: 12, valueInfo: 13 };
export const NODE_FIELD = 1;
const FLOAT_DATA = 4;
export const LENGTH_DELIMITED = 2;

export function fieldsOf(bytes: Uint8Array): Field[] {
  const reader = protobuf.Reader.create(bytes);
  const fields: Field[] = [];
  while (reader.pos < reader.len) {
    const [start, tag] = [reader.pos, reader.uint32()];
    if (tag >>> 3 === 0) throw new Error(`no field starts at offset ${start}`);
    const body = (tag & 7) === LENGTH_DELIMITED ? reader.bytes() : void reader.skipType(tag & 7);
    fields.push({ id: tag >>> 3, whole: bytes.subarray(start, reader.pos), body });
  }
  return fields;
}

export function joined(fields: Field[]): Uint8Array {
  return Buffer.concat(fields.map(({ whole }) => whole));
}

/** A model of the fields in `header`, and a graph in parts, which protobuf merges. */
export function assemble(header: Uint8Array, graphParts: Uint8Array[]): Uint8Array {
  const length = graphParts.reduce((total, part) => total + part.length, 0);
  const tag = (MODEL_FIELDS.graph << 3) | LENGTH_DELIMITED;
  return Buffer.concat([header, protobuf.Writer.create().uint32(tag).uint32(length).finish(), ...graphParts]);
}

export function encodeGraph(graph: Onnx.IGraphProto): Uint8Array {
  return onnx.GraphProto.encode(graph).finish();
}

/** Old exporters list floats one by one. Packed, they are the same bytes as raw data, and need no decoding. */
export function decodeTensor(bytes: Uint8Array): Onnx.ITensorProto {
  const fields = fieldsOf(bytes);
  const lists = fields.filter(({ id }) => id === FLOAT_DATA);
  if (lists.length !== 1 || !lists[0].body) return onnx.TensorProto.decode(bytes);
  const tensor = onnx.TensorProto.decode(joined(fields.filter(({ id }) => id !== FLOAT_DATA)));
  if (tensor.dataType !== Number(FLOAT)) return onnx.TensorProto.decode(bytes);
  return Object.assign(tensor, { rawData: lists[0].body });
}
