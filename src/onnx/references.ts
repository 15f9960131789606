/**
 * What a model from a stranger would make the runtime open. This walks the protobuf fields themselves: a decoder
 * keeps only the last of a repeated message where the runtime merges them, and skips the fields that it does not know.
 */
import { InputError, messageOf } from '../support/errors.js';
import { fieldsOf } from './wire.js';

type Part =
  'model' | 'training' | 'function' | 'graph' | 'node' | 'attribute' | 'sparse' | 'tensor' | 'entry';

/** By their numbers, the fields that can lead to a tensor's external data. */
const PARTS: Record<Part, Record<number, Part | undefined>> = {
  model: { 7: 'graph', 20: 'training', 25: 'function' },
  training: { 1: 'graph', 2: 'graph' },
  function: { 7: 'node', 11: 'attribute' },
  graph: { 1: 'node', 5: 'tensor', 15: 'sparse' },
  node: { 5: 'attribute' },
  attribute: { 5: 'tensor', 6: 'graph', 10: 'tensor', 11: 'graph', 22: 'sparse', 23: 'sparse' },
  sparse: { 1: 'tensor', 2: 'tensor' },
  tensor: { 13: 'entry' },
  entry: {},
};
const [KEY, VALUE, OP_TYPE] = [1, 2, 4];

function filesIn(part: Part, bytes: Uint8Array): string[] {
  const fields = fieldsOf(bytes);
  const texts = (wanted: number): string[] =>
    fields.flatMap(({ id, body }) => (id === wanted && body ? Buffer.from(body).toString() : []));
  if (part === 'entry') return texts(KEY).includes('location') ? texts(VALUE) : [];
  if (part === 'node' && texts(OP_TYPE).includes('EPContext'))
    throw new Error('an EPContext node holds compiled code');
  return fields.flatMap(({ id, body }) => (body && PARTS[part][id] ? filesIn(PARTS[part][id], body) : []));
}

/** The files of its external data. It refuses whatever is not plain ONNX. */
export function filesNamedBy(name: string, model: Uint8Array): string[] {
  try {
    if (Buffer.from(model.subarray(4, 8)).toString() === 'ORTM') throw new Error('it is in the ORT format');
    return [...new Set(filesIn('model', model))];
  } catch (error) {
    throw new InputError(`${name} is not a plain ONNX model: ${messageOf(error)}.`);
  }
}
