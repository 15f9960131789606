/** Denormal weights slow CPUs down. They are set to 0 in the file's own bytes, so that nothing else in it changes. */
import protobuf from 'protobufjs/minimal.js';
import { ELEMENT_TYPES } from './types.js';
import { fieldsOf, GRAPH_FIELDS, MODEL_FIELDS, NODE_FIELD, type Field } from './wire.js';

type Message = 'model' | 'function' | 'graph' | 'node' | 'attribute' | 'sparse';

/** By field number, the messages through which a tensor can be reached. */
const ROUTES: Record<Message, Record<number, Message | 'tensor' | undefined>> = {
  model: { [MODEL_FIELDS.graph]: 'graph', [MODEL_FIELDS.functions]: 'function' },
  function: { 7: 'node' },
  graph: { [NODE_FIELD]: 'node', [GRAPH_FIELDS.initializer]: 'tensor', 15: 'sparse' },
  node: { 5: 'attribute' },
  attribute: { 5: 'tensor', 6: 'graph', 10: 'tensor', 11: 'graph', 22: 'sparse' },
  sparse: { 1: 'tensor' },
};
const TENSOR_FIELDS = { dims: 1, dataType: 2, rawData: 9 };

/** `list` is the field that lists such values. float16 is absent, since its denormals are large enough to matter. */
const FLOATS: Record<number, { bytes: number; list: number; exponent: number } | undefined> = {
  [ELEMENT_TYPES.float32.code]: { bytes: 4, list: 4, exponent: 0x7f80 },
  [ELEMENT_TYPES.float64.code]: { bytes: 8, list: 10, exponent: 0x7ff0 },
};

function flushTensor(fields: Field[]): void {
  const type = fields.findLast(({ id }) => id === TENSOR_FIELDS.dataType);
  const float = type && FLOATS[protobuf.Reader.create(type.whole.subarray(1)).uint32()];
  // A scalar that small is no weight, but keeps a logarithm or a divisor from 0.
  if (!float || !fields.some(({ id }) => id === TENSOR_FIELDS.dims)) return;
  const { bytes, list, exponent } = float;
  for (const { id, whole, body = whole.subarray(1) } of fields) {
    if (id !== list && id !== TENSOR_FIELDS.rawData) continue;
    for (let end = bytes; end <= body.length; end += bytes) {
      if (((body[end - 1] << 8) | body[end - 2]) & exponent) continue;
      for (let at = end - bytes; at < end - 1; at++) body[at] = 0;
    }
  }
}

function visit(bytes: Uint8Array, message: Message): void {
  for (const { id, body } of fieldsOf(bytes)) {
    const inner = ROUTES[message][id];
    if (!body || !inner) continue;
    if (inner === 'tensor') flushTensor(fieldsOf(body));
    else visit(body, inner);
  }
}

/** Changes an encoded model in place, and returns it. */
export function flushDenormals(model: Uint8Array): Uint8Array {
  visit(model, 'model');
  return model;
}
