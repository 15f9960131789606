import { inline, isExternal } from './external.js';
import { rewritten, type OnnxFile } from './file.js';
import { checkSize } from './limits.js';
import { storedTensors, tensorsIn } from './nodes.js';
import { joined, NODE_FIELD } from './wire.js';

/** The model as it is, with its external data moved into it. */
export function standalone(file: OnnxFile): Uint8Array {
  const { path, graph, fields, externalData } = file;
  if (!externalData) return rewritten(file, {});
  checkSize(
    `With its external data, ${path}`,
    joined(fields.graph).length + externalData.bytes,
    'a model file',
  );
  const isInNodes = tensorsIn(graph.node!).some(isExternal);
  for (const tensor of storedTensors(graph)) inline(tensor, externalData);
  // Encoding a node again would drop the fields that are newer than the schema at hand.
  if (!isInNodes) return rewritten(file, { initializer: graph.initializer });
  const others = { ...fields, graph: fields.graph.filter(({ id }) => id !== NODE_FIELD) };
  return rewritten({ ...file, fields: others }, { node: graph.node, initializer: graph.initializer });
}
