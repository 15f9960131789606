/** The float model that a QDQ model stands for. An int8 table names its kernels by that. */
import type { Network } from '../graph/ir.js';
import { valuesOf } from '../graph/values.js';
import { renamed } from './nodes.js';
import { spelledNetwork } from './spelled.js';

/** Drops each pair of QuantizeLinear and DequantizeLinear, and takes dequantised weights as stored ones. */
export function dequantised(network: Network<'Onnx'>): Network<'Onnx'> {
  if (!network.nodes.some(({ attributes }) => /^(Deq|Q)uantizeLinear$/.test(attributes.type))) return network;
  const values = new Map(valuesOf(network));
  const [rounded, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const kept = network.nodes.flatMap(({ attributes: { type: op, proto } }) => {
    const node = renamed(proto, resolve);
    const [[input], [result]] = [node.input!, node.output!];
    if (op === 'QuantizeLinear') rounded.set(result, input);
    if (op !== 'DequantizeLinear' || !values.has(result)) return node;
    const kind = values.get(input)?.kind ?? 'computed';
    if (rounded.has(input)) aliases.set(result, rounded.get(input)!);
    else if (kind !== 'computed') values.set(result, { ...values.get(result)!, kind });
    else return node;
    return [];
  });
  const outputs = network.outputs.map(resolve);
  const read = new Set([...outputs, ...kept.flatMap(({ input }) => input!)]);
  const nodes = kept.filter(({ output }) => !rounded.has(output![0]) || read.has(output![0]));
  const inputs = network.inputs.map(({ name }) => name);
  return spelledNetwork(nodes, values, {
    ...network.spelling,
    name: network.name,
    opsets: network.opsets!,
    inputs,
    outputs,
  });
}
