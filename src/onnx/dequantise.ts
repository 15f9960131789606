/** The float model that a QDQ model stands for. An int8 table names its kernels by that. */
import type { Flow } from './flow.js';
import { opOf, renamed } from './nodes.js';

/** Drops each pair of QuantizeLinear and DequantizeLinear, and takes dequantised weights as stored ones. */
export function dequantised(flow: Flow): Flow {
  const values = new Map(flow.values);
  const [rounded, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const kept = flow.nodes.flatMap((source) => {
    const node = renamed(source, resolve);
    const [op, [input], [result]] = [opOf(node), node.input!, node.output!];
    if (op === 'QuantizeLinear') rounded.set(result, input);
    if (op !== 'DequantizeLinear' || !values.has(result)) return node;
    const kind = values.get(input)?.kind ?? 'computed';
    if (rounded.has(input)) aliases.set(result, rounded.get(input)!);
    else if (kind !== 'computed') values.set(result, { ...values.get(result)!, kind });
    else return node;
    return [];
  });
  const outputs = flow.outputs.map(resolve);
  const read = new Set([...outputs, ...kept.flatMap(({ input }) => input!)]);
  const nodes = kept.filter(({ output }) => !rounded.has(output![0]) || read.has(output![0]));
  return { ...flow, nodes, values, outputs };
}
