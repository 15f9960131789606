/** The values of a network: what each is, and which nodes write and read it. */
import { cached } from '../support/cached.js';
import type { Network, OpNode, Value } from './ir.js';

/** What JavaScript cannot hold is absent: sequences, maps, and tensors of bfloat16 or of 8-bit floats. */
export type Values = Map<string, Value>;

export const valuesOf = cached(({ nodes, spelling }: Network<'Onnx'>): Values => {
  const values = new Map(spelling!.given);
  for (const { outputs, attributes } of nodes)
    attributes.results.forEach((result, slot) => result && values.set(outputs[slot], result));
  return values;
});

export function writersOf<N extends OpNode>({ nodes }: { nodes: N[] }): Map<string, N> {
  return new Map(nodes.flatMap((node) => node.outputs.map((name) => [name, node] as const)));
}

export function readersOf<N extends OpNode>({ nodes }: { nodes: N[] }): Map<string, N[]> {
  const readers = new Map<string, N[]>();
  for (const node of nodes) {
    for (const name of node.inputs) {
      if (!readers.has(name)) readers.set(name, []);
      if (readers.get(name)!.at(-1) !== node) readers.get(name)!.push(node);
    }
  }
  return readers;
}
