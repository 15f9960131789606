/** The float model that a quantised model stands for. An int8 table names its kernels by that. */
import { feeding, type Network } from '../graph/ir.js';
import { readersOf, valuesOf, writersOf, type Values } from '../graph/values.js';
import { makeNode, opOf, readsOf, renamed, resultsOf } from './nodes.js';
import type { Onnx } from './proto.js';
import { spelledNetwork } from './spelled.js';

type Node = Onnx.INodeProto;

/**
 * Makes a MatMul of each MatMulInteger with the rounding before it and the scaling after, and an Add of each Sum that
 * stands for one. The weights become floats in `values`.
 */
function withFloatProducts(network: Network<'Onnx'>, values: Values): Node[] {
  const [writers, readers] = [writersOf(network), readersOf(network)];
  const after = (name: string | undefined, type: string): string | undefined =>
    readers.get(name ?? '')?.find(({ attributes }) => attributes.type === type)?.outputs[0];
  const products = new Map<string, Node>();
  for (const { attributes, inputs, outputs } of network.nodes) {
    const [rounding, weights] = [writers.get(inputs[0]), values.get(inputs[1])];
    const result = attributes.type === 'MatMulInteger' && after(after(outputs[0], 'Cast'), 'Mul');
    if (!result || !rounding?.attributes.type.endsWith('QuantizeLinear') || weights?.kind !== 'constant')
      continue;
    const smoothing = writers.get(rounding.inputs[0])?.inputs;
    const x = smoothing?.[1]?.endsWith('.smoothing') ? smoothing[0] : rounding.inputs[0];
    values.set(inputs[1], { type: 'float32', shape: weights.shape, kind: 'constant' });
    products.set(result, makeNode('MatMul', [x, inputs[1]], [result]));
  }
  const nodes = network.nodes.map(({ attributes: { type, proto }, inputs, outputs }) =>
    type === 'Sum' && inputs.length === 2 ? { ...proto, opType: 'Add' } : (products.get(outputs[0]) ?? proto),
  );
  return products.size === 0
    ? nodes
    : feeding([...network.outputs], nodes, (node) => [readsOf(node), resultsOf(node)]);
}

/** Drops each pair of QuantizeLinear and DequantizeLinear, and takes dequantised weights as stored ones. */
export function dequantised(network: Network<'Onnx'>): Network<'Onnx'> {
  if (!network.nodes.some(({ attributes }) => /^(Deq|Q|DynamicQ)uantizeLinear$/.test(attributes.type)))
    return network;
  const values = new Map(valuesOf(network));
  const [rounded, aliases] = [new Map<string, string>(), new Map<string, string>()];
  const resolve = (name: string): string => aliases.get(name) ?? name;
  const kept = withFloatProducts(network, values).flatMap((proto) => {
    const [op, node] = [opOf(proto), renamed(proto, resolve)];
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
